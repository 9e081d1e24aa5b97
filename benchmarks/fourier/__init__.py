"""`fourier` on optical and radar frames, and against drizzle."""
