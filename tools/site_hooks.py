"""MkDocs hooks that put the examples and the chart's files on the site, so that links to them work there too."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SHOWN = ("examples/**/*.yaml", "examples/**/*.py", "charts/cics/values.yaml", "charts/cics/files/*.*")


def on_files(files, config):
    for path in (path for pattern in SHOWN for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(((?:\.\./)*)\.\./(examples|charts)/", r"](\1\2/", markdown)
