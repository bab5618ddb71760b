"""A million sightings to histories, against the time that pandas takes to read them."""

import io
import timeit

import numpy as np
import pandas as pd

import pymarked as mk


def compare(ring, rows=1_000_000):
    rng = np.random.default_rng(1)
    animal, days = rng.integers(200_000, size=rows), pd.date_range("2005", "2024-12-31")
    columns = {"ring": list(map(ring.format, animal)), "sex": np.array(["F", "M"])[animal % 2]}
    columns |= {
        "date": rng.choice(days.strftime("%d/%m/%Y"), rows),
        "site": rng.choice(list("ABC"), rows),
    }
    text = pd.DataFrame(columns).to_csv(index=False).encode()
    frame = pd.read_csv(io.BytesIO(text))
    jobs = (
        lambda: pd.read_csv(io.BytesIO(text)),
        lambda: mk.histories_from_sightings(
            frame, "ring", "date", "site", period="year", conflict="last"
        ),
    )
    # They take turns, so that a busy spell on the machine slows both.
    rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(15)]
    reading, converting = np.min(rounds, axis=0)
    return f"read_csv {reading:.2f} s, converting {converting:.2f} s: {converting / reading:.2f}"


def main():
    for ring in ("R{}", "RING-{:08}"):
        print(f"Rings such as {ring.format(123456)}: {compare(ring)}")


if __name__ == "__main__":
    main()
