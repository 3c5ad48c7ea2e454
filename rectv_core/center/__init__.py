"""Find the rotation axis."""

from rectv_core.center.finder import Center, find_center

__all__ = ["Center", "find_center"]
