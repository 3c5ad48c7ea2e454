"""Following the motion: key frames joined by a displacement field that the scan itself gives.

`field` is what is known of the motion, and `projector` puts it into the paper's two operators.
`search` alternates the iteration with `registration` and `timing`, from coarse to fine.
"""
