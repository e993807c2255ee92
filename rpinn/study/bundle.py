"""Where the workflow and the included studies lie."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# A wheel carries workflow/ and config/ inside the package; a checkout, beside it.
BUNDLE = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parent
WORKFLOW = BUNDLE / "workflow"
