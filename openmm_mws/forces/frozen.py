"""Write an energy that is zero, and whose gradient is any force.

OpenMM takes the derivative of floor() as zero. So a frozen coordinate has the coordinate's value and no derivative, and
the energy ``-(x - frozen(x))*G`` gives the force G along x, if G is made of frozen coordinates alone.
"""


def frozen(coordinate: str, bits: int = 80) -> str:
    """Return the expression for a coordinate that is frozen to so many binary places."""
    return f"floor({coordinate}*2^{bits})/2^{bits}"


def point(particle: int, *, live: bool = False) -> str:
    """Return the three coordinates of particle 1 or 2, as arguments of pointdistance()."""
    return ", ".join(f"{'' if live else 'mws_'}{axis}{particle}" for axis in "xyz")


#: Defines the frozen coordinates of two particles, and their distance r. That follows the box if the Force is periodic.
PAIR = "; ".join(
    [
        f"r = pointdistance({point(1)}, {point(2)})",
        *(f"mws_{a}{n} = {frozen(f'{a}{n}')}" for n in (1, 2) for a in "xyz"),
    ]
)
