"""What tests in several folders share: the rule on skips, and a small book to try the tools on."""

import compileall
import copy
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from book._tools import garbage

ROOT = Path(__file__).resolve().parents[1]
LAB_DATA = "BIOREACTOR_MPC_LAB_DATA"
WINDOWS = os.name == "nt"

garbage.collect_less()


def pytest_sessionfinish(session):
    """Under ``.ci/run`` a skip is a failure, but for laboratory files that are not there."""
    if not os.environ.get("BIOREACTOR_MPC_NO_SKIP"):
        return
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    for report in reporter.stats.get("skipped", []):
        if os.environ.get(LAB_DATA) or LAB_DATA not in str(report.longrepr):
            reporter.write_line(f"\nNo skip is allowed here: {report.nodeid}", red=True)
            session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


class SmallBook:
    """The real settings, tools and package around ``specimen.ipynb``, in a folder of their own."""

    def __init__(self, root):
        self.root = root
        tools = ("bioreactor_mpc", "book/_ext", "book/_static", "book/_tools")
        for name in tools:
            shutil.copytree(ROOT / name, root / name)
        compileall.compile_dir(root, quiet=1)  # once, even where Python is told to keep no bytecode
        for name in ("_config.yml", "requirements.txt", "book/bibliography.md"):
            shutil.copy(ROOT / name, root / name)
        shutil.copy(ROOT / "tests" / "specimen.ipynb", root / "book")
        self.write("book/api.md", "# API\n\n```{eval-rst}\n.. public-api:: bioreactor_mpc\n```\n")
        self.write(
            "book/references.bib",
            "@book{specimen, author={Test Author}, title={Specimens}, publisher={None}, year=2000}",
        )
        self.write(
            "_toc.yml",
            "format: jb-book\nroot: book/specimen\nparts:\n"
            "- {caption: Reference, chapters: [file: book/api, file: book/bibliography]}\n",
        )
        self.set_repository("")

    def copy_to(self, root):
        twin = copy.copy(self)
        twin.root = shutil.copytree(self.root, root)
        return twin

    def read(self, name):
        return (self.root / name).read_text(encoding="utf-8")

    def write(self, name, text):
        (self.root / name).write_text(text, encoding="utf-8")

    def edit(self, name, old, new):
        assert old in self.read(name)
        self.write(name, self.read(name).replace(old, new))

    def set_repository(self, url):
        line = next(line for line in self.read("_config.yml").splitlines() if " url: " in line)
        self.edit("_config.yml", line, f'  url: "{url}"')

    def start(self, *arguments, **options):
        return subprocess.Popen(
            [sys.executable, *arguments],
            cwd=self.root,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            **options,
        )

    def python(self, *arguments, status=0, **options):
        """What the command prints, once it has ended with the given status."""
        child = self.start(*arguments, **options)
        output = child.communicate()[0]
        assert child.returncode == status, output
        return output

    def task(self, *arguments, **options):
        return self.python("-m", "book._tools", *arguments, **options)


@pytest.fixture(scope="session")
def original_small_book(tmp_path_factory):
    return SmallBook(tmp_path_factory.mktemp("original") / "project")


@pytest.fixture
def small_book(original_small_book, tmp_path):
    return original_small_book.copy_to(tmp_path / "project")


@pytest.fixture(scope="session")
def built_small_book(original_small_book, tmp_path_factory):
    """Shared, so for reading only."""
    book = original_small_book.copy_to(tmp_path_factory.mktemp("small") / "project")
    book.task("book")
    return book


@pytest.fixture(scope="module")
def dask_cluster():
    """Two workers on this machine. One that a test kills is replaced."""
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    # A forked worker need not import Dask afresh.
    start = {"distributed.worker.multiprocessing-method": "spawn" if WINDOWS else "forkserver"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The scheduler opens a status port even without a dashboard: let it take any free one.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(start),
        distributed.LocalCluster(n_workers=2, scheduler_kwargs=quiet, **local) as cluster,
    ):
        yield cluster
