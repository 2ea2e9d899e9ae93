"""Where the shipped sample files are."""

from pathlib import Path


def sample_path(name: str) -> Path:
    """A file of ``replay_data``, which is inside the installed package but beside a checkout's."""
    package = Path(__file__).parent
    installed = package / "replay_data" / name
    return installed if installed.exists() else package.parent / "replay_data" / name
