"""Write the conditions for caches that move. Their links fade with distance, and then break.

    python examples/moving_caches.py > moving.csv
    cachenet run --caches 6 --graph complete --windows 60 --method flood --set conditions=moving.csv

Only the radios move: each cache keeps its sensors. The complete graph lets any two caches meet.
"""

import itertools

import numpy as np

CACHES, STEPS, SEED = 6, 100, 0
SPEED, REACH = 0.03, 0.6
"""The distance moved in a step, and a radio's range. The caches move in a square of side 1."""


def main() -> None:
    random = np.random.default_rng(SEED)
    starts, angles = random.random((CACHES, 2)), random.uniform(0, 2 * np.pi, CACHES)
    velocities = SPEED * np.column_stack([np.cos(angles), np.sin(angles)])
    print("from,to,first,last,loss")
    for step in range(STEPS):
        # Each cache goes straight on, and bounces off the square's sides.
        places = 1 - np.abs((starts + step * velocities) % 2 - 1)
        for sender, receiver in itertools.permutations(range(CACHES), 2):
            distance = np.linalg.norm(places[sender] - places[receiver]) / REACH
            loss = 1 if distance > 1 else 0.5 * distance**4
            print(f"{sender},{receiver},{step},{step},{loss:.3g}")


if __name__ == "__main__":
    main()
