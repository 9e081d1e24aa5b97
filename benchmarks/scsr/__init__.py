"""`scsr`'s quality, its speed and its papers' tables."""
