"""Class names as GDAL and QGIS keep them for a TIFF: in its metadata, or in its .aux.xml."""

import logging
import re
from pathlib import Path
from xml.etree import ElementTree

from edgehsi.errors import InputError
from edgehsi.formats.atomic import write_whole
from edgehsi.formats.text import one_line, read_xml

log = logging.getLogger(__name__)

_TAG = re.compile(r"(?:class|category)[_ ]?(?:name[_ ]?)?(\d{1,5})", re.IGNORECASE)
_NAME_USAGE, _VALUE_USAGE = "2", "5"


def class_names(path: Path, tags: dict[str, str]) -> dict[int, str]:
    """By id. `tags` are the metadata of the file and of its band."""
    listed = {key.lower(): text for key, text in tags.items()}.get("class_names", "")
    names = dict(enumerate(listed.strip("{}[] ").split(","))) if listed else {}
    names |= {int(match[1]): name for key, name in tags.items() if (match := _TAG.fullmatch(key))}
    if (sidecar := path.with_name(f"{path.name}.aux.xml")).is_file():
        try:
            names |= _from_sidecar(sidecar)
        except (InputError, ValueError, IndexError) as error:
            log.warning("ignoring the class names in %s (%s).", sidecar, error)
    return {number: one_line(name).strip("\"'") for number, name in names.items()}


def write_sidecar(path: Path, names: dict[int, str]) -> None:
    """The .aux.xml from which QGIS takes a legend."""
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    categories = ElementTree.SubElement(band, "CategoryNames")
    for class_id in range(max(names) + 1):
        ElementTree.SubElement(categories, "Category").text = one_line(names.get(class_id, ""))
    write_whole(path, ElementTree.tostring(root, "unicode").encode())


def _from_sidecar(path: Path) -> dict[int, str]:
    root = read_xml(path)
    names = {
        n: each.text or "" for n, each in enumerate(root.iterfind(".//CategoryNames/Category"))
    }
    for table in root.iter("GDALRasterAttributeTable"):
        fields = [
            (f.findtext("Usage"), f.findtext("Name", "").lower()) for f in table.iter("FieldDefn")
        ]
        name = [
            n
            for n, (use, called) in enumerate(fields)
            if use == _NAME_USAGE or "name" in called or called in ("class", "label")
        ]
        value = [
            n for n, (use, called) in enumerate(fields) if use == _VALUE_USAGE or called == "value"
        ]
        for number, row in enumerate(table.iter("Row") if name else ()):
            cells = [cell.text or "" for cell in row.iter("F")]
            names[int(float(cells[value[0]])) if value else number] = cells[name[0]]
    return names
