"""What the ports ask of their nodes: to move along the normal alone, or at a given velocity."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.ports import Opening
from cutfem_vp.fem.forms.space import TaylorHood


def nodes_of(space: TaylorHood, port: Opening) -> Array:
    """The rank's own."""
    return np.flatnonzero(space.on_boundary[space.number(port), : space.owned_nodes])


def port_blocking(space: TaylorHood) -> Array:
    """For each own node, the sum of the projections on the directions that ports hold."""
    blocking = np.zeros((space.owned_nodes, space.components, space.components))
    for port in space.frame.ports:
        normal = space.frame.components @ port.normal
        blocking[nodes_of(space, port)] += np.eye(len(normal)) - port.is_open * np.outer(
            normal, normal
        )
    return blocking


def port_velocities(space: TaylorHood, dirichlet: Array, others: Array, time: float = 0.0) -> Array:
    """Collective: the given velocities at the nodes that are the ports' own.

    Walls hold the rim, at the velocity `others`. What is lost there is spread over the rest.
    """
    frame, field = space.frame, np.zeros(dirichlet.shape)
    for port in (port for port in frame.ports if not port.is_open):
        number, nodes, normal = (
            space.number(port),
            nodes_of(space, port),
            frame.components @ port.normal,
        )
        given = port.velocity(frame.to_case(space.nodes[nodes]), time) @ frame.components.T
        given, is_own = given / frame.case.scales.speed, dirichlet[nodes] == number
        # The nodes need not resolve a rounded rim, and would miss its flow rate.
        mean = port.mean_outflow(time) / frame.case.scales.speed
        wanted = mean if port.is_rounded else given @ normal
        held = np.where(is_own, given, others[nodes]) @ normal
        lacking = np.column_stack([wanted - held, is_own @ normal**2])
        lost, area = space.comm.allreduce(space.node_areas(number)[nodes] @ lacking)
        field[nodes] += is_own * (given + normal * lost / (area or np.inf))
    return field
