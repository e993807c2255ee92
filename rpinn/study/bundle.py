"""Where the workflow and the included studies lie."""

from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# A wheel carries workflow/ and config/ inside the package; a checkout, beside it.
BUNDLE = PACKAGE / "bundle" if (PACKAGE / "bundle").is_dir() else PACKAGE.parent
WORKFLOW = BUNDLE / "workflow"
