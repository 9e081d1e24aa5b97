"""What the dates of a series share: their position, their detail, and ground under clouds."""
