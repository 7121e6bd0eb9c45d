"""Two control problems in Box2D. Each maps a point of the unit cube and a seed to a reward."""

import math
from functools import cache
from typing import Any

import numpy as np

LANDER_REFERENCE = 320.0  # above the mean reward of any controller that we have seen

_OBJECTS = np.array([[0.0, 2.0], [0.0, -2.0]])
_GOALS = np.array([[4.0, 3.5], [-4.0, 3.5]])
PUSH_REFERENCE = float(np.linalg.norm(_GOALS - _OBJECTS, axis=1).sum())  # both reach their goals
# For each hand: its start (x, y), direction (x, y), steps, angle and spin.
_PUSH_LOW = np.array([-5, -5, -10, -10, 20, 0, -5] * 2)
_PUSH_HIGH = np.array([5, 5, 10, 10, 300, 2 * math.pi, 5] * 2)


@cache
def _lander() -> Any:
    import gymnasium

    return gymnasium.make("LunarLander-v3").unwrapped


def lunar_lander(u: np.ndarray, seed: int) -> float:
    """One episode under a landing rule with 12 gains and thresholds, each in [0, 2]."""
    w, env, total = (2 * u).tolist(), _lander(), 0.0
    state, _ = env.reset(seed=seed)
    for _ in range(1000):
        x, y, vx, vy, angle, spin, left_leg, right_leg = state.tolist()
        if left_leg or right_leg:
            turn, lift = w[8], -vy * w[9]
        else:
            aim = min(max(x * w[0] + vx * w[1], -w[2]), w[2])
            turn, lift = (aim - angle) * w[4] - spin * w[5], (w[3] * abs(x) - y) * w[6] - vy * w[7]
        side = 0 if abs(turn) <= w[11] else 1 if turn > 0 else 3
        state, reward, done, _, _ = env.step(2 if lift > max(abs(turn), w[10]) else side)
        total += reward
        if done:
            break
    return float(total)


def robot_pushing(u: np.ndarray, seed: int) -> float:
    """How much nearer to their goals two hands push a box and a disc across a table.

    The task is that of Wang et al. (2018). The hands start a little off and drift at random.
    """
    from Box2D import b2World

    rng = np.random.default_rng(seed)
    world = b2World(gravity=(0, 0))
    table = world.CreateStaticBody()

    def body(position: np.ndarray, angle: float = 0.0) -> Any:
        return world.CreateDynamicBody(position=position.tolist(), angle=angle)

    box, disc = body(_OBJECTS[0]), body(_OBJECTS[1])
    box.CreatePolygonFixture(box=(0.5, 0.5), density=0.05, friction=0.01)
    disc.CreateCircleFixture(radius=1.0, density=0.05, friction=0.01)
    for pushed in (box, disc):
        world.CreateFrictionJoint(bodyA=table, bodyB=pushed, maxForce=5, maxTorque=2)

    hands = []
    for plan in (_PUSH_LOW + u * (_PUSH_HIGH - _PUSH_LOW)).reshape(2, 7):
        hand = body(plan[:2] + rng.normal(0, 0.1, 2), float(plan[5]))
        hand.CreatePolygonFixture(box=(1.0, 0.3), density=5, friction=0.1)
        hand.linearVelocity = (plan[2:4] + rng.normal(0, 0.2, 2)).tolist()
        hand.angularVelocity = float(plan[6])
        hands.append((hand, int(plan[4])))
    for step in range(max(steps for _, steps in hands) + 30):
        for hand, steps in hands:
            if step == steps:
                hand.linearVelocity, hand.angularVelocity = (0, 0), 0
        world.Step(0.01, 8, 3)
    ends = np.array([tuple(box.position), tuple(disc.position)])
    return PUSH_REFERENCE - float(np.linalg.norm(_GOALS - ends, axis=1).sum())
