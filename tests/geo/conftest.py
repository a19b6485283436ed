import pytest


@pytest.fixture
def georef(cli, tmp_path):
    """Makes tmp_path/mosaic.tif with the simulated camera, and gives the summary or the error."""

    def run(*arguments, ground=("--ground", 0), fov=("--fov", 36.5), refused=False):
        command = ("georef", *arguments, *ground, *fov, "--out", run.out, "--force")
        return cli.refuses(*command) if refused else cli.json(*command)

    run.out = tmp_path / "mosaic.tif"
    return run
