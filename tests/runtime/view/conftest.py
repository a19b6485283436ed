import shutil

import pytest

from tests.runtime.conftest import lacking
from tests.support.browser import chromium


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or lacking("chromium")
    with chromium(program, tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@pytest.fixture
def tab(browser):
    yield browser
    browser.call("Page.navigate", url="about:blank")
