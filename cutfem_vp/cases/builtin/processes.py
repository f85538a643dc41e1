"""Jobs in SI whose fluid carries a field. They are there to be printed and edited."""

import tomllib

from cutfem_vp.cases.case import Case


def heated_tube() -> Case:
    """A paste that thins as a tube's hot wall and its own shear heat it."""
    return _read("""
        name = "heated-tube"
        [parameters]
        bore = "10 mm"
        length = "0.3 m"
        flow = "1 mL/s"
        density = "1200 kg/m^3"
        conductivity = "0.5 W/(m K)"
        heat_capacity = "3000 J/(kg K)"
        cold = "293.15 K"
        hot = "353.15 K"
        [domain]
        lower = ["-0.55 * bore", "-0.55 * bore", "-2 * bore"]
        upper = ["0.55 * bore", "0.55 * bore", "length"]
        [fluid]
        model = "herschel-bulkley"
        yield_stress = "50 * exp(-(temp - cold) / 80)"
        consistency = "20 * exp(-(temp - cold) / 40)"
        flow_index = 0.5
        [boundaries]
        z_lower = { type = "flow-rate", value = "flow" }
        z_upper = "outflow"
        [[bodies]]
        name = "tube"
        shape = "cylinder"
        center = [0, 0, 0]
        radius = "bore / 2"
        fluid_inside = true
        [fields.temp]
        diffusivity = "conductivity / (density * heat_capacity)"
        source = "stress * strain_rate / (density * heat_capacity)"
        initial = "cold"
        on.tube = "cold + (hot - cold) * (1 + tanh(4 * z / bore)) / 2"
        [outputs]
        carried_out = { of = "fields.temp.flux.z_upper" }
        through_wall = { of = "fields.temp.flux.tube" }
        outlet_kelvin = { formula = "carried_out / flow" }
        heating_watts = { formula = "-density * heat_capacity * through_wall" }
    """)


def waxy_restart() -> Case:
    """A gelled line under a pressure gradient. The shear breaks its structure down."""
    return _read("""
        name = "waxy-restart"
        [parameters]
        bore = "0.2 m"
        gradient = "1200 Pa/m"
        gelled = "50 Pa"
        broken = "5 Pa"
        recovery_time = "1 h"
        breaking_strain = 200
        [domain]
        lower = ["-0.55 * bore", "-0.55 * bore", 0]
        upper = ["0.55 * bore", "0.55 * bore", "bore"]
        periodic = ["z"]
        [fluid]
        model = "bingham"
        viscosity = "2 + 3 * structure"
        yield_stress = "broken + (gelled - broken) * structure"
        body_force = [0, 0, "gradient"]
        [[bodies]]
        name = "line"
        shape = "cylinder"
        center = [0, 0, 0]
        radius = "bore / 2"
        fluid_inside = true
        [fields.structure]
        source = "(1 - structure) / recovery_time - structure * strain_rate / breaking_strain"
        initial = 1
        [time]
        end = "2 min"
        [grid]
        accuracy = "5%"
    """)


def cementing() -> Case:
    """Cement that displaces mud up an eccentric annulus, and the share that it displaces."""
    return _read("""
        name = "cementing"
        [parameters]
        hole = "0.216 m"
        casing = "0.14 m"
        eccentricity = 0.3
        length = "5 * hole"
        speed_up = "0.3 m/s"
        volumes_pumped = 1.2
        [domain]
        lower = ["-0.55 * hole", "-0.55 * hole", 0]
        upper = ["0.55 * hole", "0.55 * hole", "length"]
        mirror = ["y"]
        [fluid]
        model = "bingham"
        density = "1400 + (1800 - 1400) * cement"
        viscosity = "0.3 + (0.6 - 0.3) * cement"
        yield_stress = "8 + (15 - 8) * cement"
        regularization = "0.05 1/s"
        gravity = "[0, 0, -9.81] m/s^2"
        [boundaries]
        z_lower = { type = "flow-rate", value = "speed_up * pi * (hole^2 - casing^2) / 4" }
        z_upper = "outflow"
        [[bodies]]
        name = "hole"
        shape = "cylinder"
        center = [0, 0, 0]
        radius = "hole / 2"
        fluid_inside = true
        [[bodies]]
        name = "casing"
        shape = "cylinder"
        center = ["eccentricity * (hole - casing) / 2", 0, 0]
        radius = "casing / 2"
        [fields.cement]
        on.z_lower = 1
        [time]
        end = "volumes_pumped * length / speed_up"
        [grid]
        accuracy = "5%"
        [outputs]
        displaced = { of = "fields.cement.mean" }
    """)


def _read(text: str) -> Case:
    return Case(**tomllib.loads(text))
