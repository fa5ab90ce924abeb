"""Problems with known solutions, for the other neural benchmarks. Most return (problem, u)."""

import math

import torch

from qols_fenicsx import nn


def singularity(x, corner, start, angle, exponent=None):
    """r^λ sin λθ about a corner whose sector runs anticlockwise from the direction `start`."""
    exponent = exponent or math.pi / angle
    z = torch.complex(x[:, 0] - corner[0], x[:, 1] - corner[1])
    middle = start + angle / 2
    theta = (z * complex(math.cos(middle), -math.sin(middle))).angle() + angle / 2
    return z.abs() ** exponent * torch.sin(exponent * theta)


def wave(x):
    """A smooth function with -Δ wave = 5 wave."""
    return torch.sin(2 * x[:, 0] + 0.3) * torch.cos(x[:, 1])


def _poisson(vertices, corners):
    def u(x):
        return wave(x) + sum(singularity(x, *corner) for corner in corners)

    return nn.Problem(nn.Polygon(vertices), source=lambda x: 5 * wave(x), dirichlet=u), u


def notch():
    """A square with a notch of 30°, which leaves an angle of 330°."""
    half = math.pi / 12
    y = math.tan(half)
    vertices = [(0, 0), (1, y), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, -y)]
    return _poisson(vertices, [((0, 0), half, 2 * math.pi - 2 * half)])


def t_shape():
    """Two re-entrant corners."""
    vertices = [
        (-0.4, -1),
        (0.4, -1),
        (0.4, 0.2),
        (1, 0.2),
        (1, 1),
        (-1, 1),
        (-1, 0.2),
        (-0.4, 0.2),
    ]
    angle = 1.5 * math.pi
    return _poisson(vertices, [((0.4, 0.2), 0, angle), ((-0.4, 0.2), -math.pi / 2, angle)])


def dart():
    """No right angles: three acute corners, and one of 254°. It is away from the origin."""
    start = math.atan2(0.8, -0.6)
    return _poisson([(3, 2), (2.4, 2.8), (4.4, 2), (2.4, 1.2)], [((3, 2), -start, 2 * start)])


def rough_data():
    """A square whose boundary data have a singularity r^0.6 that the geometry does not reveal."""
    # The vertex on the straight side grades the quadrature that measures the error.
    return _poisson([(-1, -1), (0.3, -1), (1, -1), (1, 1), (-1, 1)], [((0.3, -1), 0, math.pi, 0.6)])


def mixed():
    """The paper's §7.1: u = r^½ sin(θ/2), with the left half of the bottom insulated."""

    def u(x):
        return singularity(x, (0, 0), 0, math.pi, 0.5)

    def left_bottom(x):
        return (x[:, 0] < 0) & (x[:, 1] < 1e-9)

    polygon = nn.Polygon([(-1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)])
    return nn.Problem(polygon, dirichlet=u, neumann={left_bottom: 0.0}), u


def transport():
    """Variable diffusion, advection and reaction on a square, with a flux through its top."""

    def u(x):
        return torch.exp(x[:, 0]) * torch.sin(2 * x[:, 1])

    def u_y(x):
        return 2 * torch.exp(x[:, 0]) * torch.cos(2 * x[:, 1])

    problem = nn.Problem(
        nn.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]),
        diffusion=lambda x: 1 + x[:, 0],
        advection=(2.0, 1.0),
        reaction=1.0,
        source=lambda x: (5 + 3 * x[:, 0]) * u(x) + u_y(x),
        dirichlet=u,
        neumann={lambda x: x[:, 1] > 1 - 1e-9: lambda x: (1 + x[:, 0]) * u_y(x)},
    )
    return problem, u


def stokes_pressure(x):
    """The pressure of `stokes`, which has mean zero."""
    return x[:, 0] * x[:, 1] - 0.25


def stokes():
    """A vortex in the unit square."""

    def u(x):
        s, c = torch.sin(2 * x), torch.cos(2 * x)
        return torch.stack([s[:, 0] * c[:, 1], -c[:, 0] * s[:, 1]], dim=1)

    square = nn.Boxes([((0, 0), (1, 1))])
    return nn.StokesProblem(square, force=lambda x: 8 * u(x) + x.flip(1), velocity=u), u


def cube(dim):
    """Poisson's equation in the unit cube, with u = sin(x₁ + x₂ + ...) + |x|²."""

    def u(x):
        return torch.sin(x.sum(1)) + (x**2).sum(1)

    def source(x):
        return dim * (torch.sin(x.sum(1)) - 2)

    return nn.Problem(nn.Boxes([([0] * dim, [1] * dim)]), source=source, dirichlet=u), u


def waves(dim):
    """The same with u = Σ sin(πxᵢ) cos(πxᵢ₊₁), which no few neurons can represent."""

    def u(x):
        return (torch.sin(math.pi * x) * torch.cos(math.pi * x.roll(-1, 1))).sum(1)

    cube = nn.Boxes([([0] * dim, [1] * dim)])
    return nn.Problem(cube, source=lambda x: 2 * math.pi**2 * u(x), dirichlet=u), u


def hole():
    """A square with a square hole off its centre, and a singularity at each corner of the hole."""
    vertices = [(-0.2, -0.3), (0.5, -0.3), (0.5, 0.4), (-0.2, 0.4)]

    def u(x):
        z, middle = torch.complex(x[:, 0], x[:, 1]), complex(0.15, 0.05)
        # Each term is harmonic, with a cut from its corner to the middle of the hole.
        corners = sum((((z - complex(*v)) / (z - middle)) ** (2 / 3)).real for v in vertices)
        return wave(x) + corners

    square = nn.Polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)], holes=[vertices])
    return nn.Problem(square, source=lambda x: 5 * wave(x), dirichlet=u), u


def fichera():
    """A cube less an octant.

    As a harmonic function would, u vanishes on the three inner faces, and grows like ρ^(2/3) from
    each inner edge and like r^0.454 from the corner.
    """
    edge, vertex = 2 / 3, 0.454

    def terms(x):
        """For each edge: the plane singularity about it, the coordinate along it, and r."""
        for axis in range(3):
            y = x.roll(-axis, 1)
            yield singularity(y, (0, 0), math.pi / 2, 1.5 * math.pi), y[:, 2].relu(), x.norm(dim=1)

    power = vertex - edge - 3

    def u(x):
        return sum(s * z**3 * r**power for s, z, r in terms(x))

    def source(x):
        # s z³ is homogeneous of degree 3 + 2/3, and its Laplacian is 6 s z.
        radial = power * (power + 1 + 2 * (3 + edge))
        return -sum(s * z * r**power * (6 + radial * (z / r) ** 2) for s, z, r in terms(x))

    slabs = [((-1, -1, -1), (0, 1, 1)), ((0, -1, -1), (1, 0, 1)), ((0, 0, -1), (1, 1, 0))]
    return nn.Problem(nn.Boxes(slabs), source=source, dirichlet=u), u


def _inclusion(dim, contrast, level, u, source=0.0, named=True):
    """(-1, 1)ᵈ, whose diffusion is `contrast` where the level is negative, and 1 elsewhere.

    Returns:
        The problem, u and the diffusion.
    """

    def diffusion(x):
        return 1 + (contrast - 1) * (level(x) < 0).double()

    problem = nn.Problem(
        nn.Boxes([([-1] * dim, [1] * dim)]),
        diffusion=diffusion,
        source=source,
        dirichlet=u,
        interface=level if named else None,
    )
    return problem, u, diffusion


def ball(dim, contrast, radius=0.5, named=True):
    """A ball off the centre, in a uniform field. Its level is the distance to it."""
    centre = torch.tensor([0.15, -0.1] * dim, dtype=torch.float64)[:dim]

    def level(x):
        return (x - centre).norm(dim=1) - radius

    def u(x):
        decay = (1 + level(x).relu() / radius) ** -dim
        return (x - centre)[:, 0] * (1 + (1 - contrast) / (dim - 1 + contrast) * decay)

    return _inclusion(dim, contrast, level, u, named=named)


def ellipse(contrast, a=0.7, b=0.25):
    """An ellipse at 30°, in a uniform field along its long axis. Its level is quadratic."""
    inner = (a + b) / (a + contrast * b)

    def turned(x):
        return torch.complex(x[:, 0], x[:, 1]) * complex(3**0.5 / 2, -0.5)

    def level(x):
        return (turned(x).real / a) ** 2 + (turned(x).imag / b) ** 2 - 1

    def u(x):
        z = turned(x)
        decaying = (z - z * (1 - (a**2 - b**2) / z**2).sqrt()).real * a / (a - b)
        return z.real + (inner - 1) * decaying.where(level(x) > 0, z.real)

    return _inclusion(2, contrast, level, u)


def flower(contrast):
    """Five petals, with a uniform field in them and a source around them that fits it."""

    def level(x):
        return x.norm(dim=1) / (0.5 + 0.1 * torch.cos(5 * torch.atan2(x[:, 1], x[:, 0]))) - 1

    def gradient(values, x):
        return torch.autograd.grad(values.sum(), x, create_graph=True)[0]

    @torch.enable_grad()
    def u(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        normal = gradient(phi := level(x), x)
        kink = phi.relu() * normal[:, 0] / ((normal**2).sum(1) + 4 * phi**2)
        return (x[:, 0] + (contrast - 1) * kink) * 2 / (1 + contrast)

    @torch.enable_grad()
    def source(x):
        field = gradient(u(x := x.clone().requires_grad_()), x)
        return -sum(gradient(field[:, i], x)[:, i] for i in range(2))

    return _inclusion(2, contrast, level, u, source)
