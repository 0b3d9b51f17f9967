"""The example jobs, which a wheel carries inside this package and a checkout keeps at its root."""

from pathlib import Path


def example_files() -> dict[str, Path]:
    """Each example's file, by name."""
    package = Path(__file__).parent
    packaged = package / "example_jobs"
    directory = packaged if packaged.is_dir() else package.parent / "examples"
    return {path.stem: path for path in sorted(directory.glob("*.json"))}
