"""A new system."""


def halvorsen(u, a=1.4):
    """A chaotic flow in three coordinates, each of which follows the same rule."""
    after, before = u.roll(-1, -1), u.roll(1, -1)
    return -a * u - 4 * after - 4 * before - after**2
