"""The table of students in docs/accuracy.md. The teachers are those of papers.py."""

import json
from functools import partial

from papers import paper_run
from study import Study, arguments, on_every_core, percent, print_table

from edgehsi import distill


def rows(study: Study, recipe: str) -> list[list[str]]:
    teacher = paper_run(study, recipe, 0)[0]
    table = []
    for hide in (False, True):
        out = study.folder / f"student-{teacher.name}{'-hidden' if hide else ''}"
        if not out.exists():
            distill(teacher, study.cube, out=out, hide_test=hide)
        found = json.loads((out / "metrics.json").read_text())
        shares = (percent([found[key]]) for key in ("teacher_oa", "student_oa", "agreement"))
        speed = f"{found['speed_ratio']:,.0f}×"
        table.append([f"`{found['teacher']}`", "no" if hide else "yes", *shares, speed])
    return table


def main() -> None:
    study = Study(arguments(__doc__).parse_args().out)
    tables = on_every_core([partial(rows, study, name) for name in ("ssfan", "dessa")])
    header = ("Teacher", "Saw test spectra", "Teacher's OA", "Student's OA", "Agreement", "Speed")
    print_table(header, (row for table in tables for row in table))


if __name__ == "__main__":
    main()
