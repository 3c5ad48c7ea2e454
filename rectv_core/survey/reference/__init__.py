"""Align a scan's reference with its first two half-turns, by their sinograms alone.

If the sample was turned by φ and then shifted by (x, y) and z rows, the scan p and its reference q
are related by

    p(row, θ, s) = scale · q(row − z, θ − φ, s − x cos θ − y sin θ),

where s is the distance from each one's own axis. `pose.py` is the way in. `search.py` finds the
pose roughly, `views.py` evaluates the right side for a least-squares fit, and `match.py` judges
whether the two show the same sample.
"""
