"""How many standard HP sequences reach their best known energy: `python -m benchmarks.proteins`.

Each job runs on two workers, and is cancelled once it gets there. The energies are those quoted by Kou, Oh and Wong
(2006), Zhang, Kou and Liu (2007), and Bachmann and Janke (2004).
"""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks.harness import Service, print_table, warm_service

# The lattice, the most contacts known, and the sequence.
SEQUENCES = [
    ("square", 9, "HPHPPHHPHPPHPHHPPHPH"),
    ("square", 8, "PPHPPHHPPPPHHPPPPHHPPPPHH"),
    ("square", 14, "PPPHHPPHHPPPPPHHHHHHHPPHHPPPPHHPPHPP"),
    ("square", 23, "PPHPPHHPPHHPPPPPHHHHHHHHHHPPPPPPHHPPHHPPHPPHHHHH"),
    ("square", 21, "HHPHPHPHPHHHHPHPPPHPPPHPPPPHPPPHPPPHPHHHHPHPHPHPHH"),
    ("square", 36, "PPHHHPHHHHHHHHPPPHHHHHHHHHHPHPPPHHHHHHHHHHHHPPPPHHHHHHPHHPHP"),
    ("square", 42, "HHHHHHHHHHHHPHPHPPHHPPHHPPHPPHHPPHHPPHPPHHPPHHPPHPHPHHHHHHHHHHHH"),
    ("square", 53, "HHHHPPPPHHHHHHHHHHHHPPPPPPHHHHHHHHHHHHPPPHHHHHHHHHHHHPPPHHHHHHHHHHHHPPPHPPHHPPHHPPHPH"),
    (
        "square",
        48,
        "PPPPPPHPHHPPPPPHHHPHHHHHPHHPPPPHHPPHHPHHHHHPHHHHHHHHHHPHHPHHHHHHHPPPPPPPPPPPHHHHHHHPPHPHHHPPPPPPHPHH",
    ),
    (
        "square",
        50,
        "PPPHHPPHHHHPPHHHPHHPHHPHHHHPPPPPPPPHHHHHHPPHHHHHHPPPPPPPPPHPHHPHHHHHHHHHHHPPHHHPHHPHPPHPHHHPPPPPPHHH",
    ),
    ("cubic", 32, "HPHHPPHHHHPHHHPPHHPPHPHHHPHPHHPPHHPPPHPPPPPPPPHH"),
    ("cubic", 34, "HHHHPHHPHHHHHPPHPPHHPPHPPPPPPHPPHPPPHPPHHPPHHHPH"),
    ("cubic", 34, "PHPHHPHHHHHHPPHPHPPHPHHPHPHPPPHPPHHPPHHPPHPHPPHP"),
    ("cubic", 33, "PHPHHPPHPHHHPPHHPHHPPPHHHHHPPHPHHPHPHPPPPHPPHPHP"),
    ("cubic", 32, "PPHPPPHPHHHHPPHHHHPHHPHHHPPHPHPHPPHPPPPPPHHPHHPH"),
    ("cubic", 32, "HHHPPPHHPHPHHPHHPHHPHPPPPPPPHPHPPHPPPHPPHHHHHHPH"),
    ("cubic", 32, "PHPPPPHPHHHPHPHHHHPHHPHHPPPHPHPPPHHHPPHHPPHHPPPH"),
    ("cubic", 31, "PHHPHHHPHHHHPPHHHPPPPPPHPHHPPHHPHPPPHHPHPHPHHPPP"),
    ("cubic", 34, "PHPHPPPPHPHPHPPHPHHHHHHPPHHHPHPPHPHHPPHPHHHPPPPH"),
    ("cubic", 33, "PHHPPPPPPHHPPPHHHPHPPHPHHPPHPPHPPHHPPHHHHHHHPPHH"),
    ("cubic", 56, "PHHPHHPHHHPPHPHPPHPHPPHHHPHHPHHPPHHPHHPHHHPPHPHPPHPHPPHHHPHHPHHP"),
    ("cubic", 56, "PHPHHPHHPHPPHHHPPPHPHHPHHPHPPHHHPPPHPHHPHHPHPPHHHPPPHPHHPHHPHPPHHHP"),
]


def fold(service: Service, lattice: str, known: int, sequence: str, seconds: float) -> tuple[int, float]:
    """The most contacts found, and the seconds until the job first showed them."""
    spec = {"kind": "saw", "lattice": lattice, "sequence": sequence, "beta": 3, "stop": {"seconds": seconds}, "seed": 1}
    job, most, found_at = service.submit(spec), 0, 0.0
    for event in service.events(job):
        result = event["data"] if event["event"] == "estimate" else event["data"].get("result") or {}
        if (contacts := (result.get("best") or {}).get("contacts", 0)) > most:
            most, found_at = contacts, result["elapsed_seconds"]
        if most >= known:
            service.http.post(f"/v1/jobs/{job['id']}/cancel")
            break
    return most, found_at


def rows(service: Service, numbers: Sequence[int], seconds: float) -> Iterator[list[object]]:
    reached = 0
    for number in numbers:
        lattice, known, sequence = SEQUENCES[number]
        most, found_at = fold(service, lattice, known, sequence, seconds)
        reached += most >= known
        yield [number, lattice, len(sequence), known, most, found_at]
    yield ["All", "", "", len(numbers), f"{reached} reached", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, help=f"sequences to fold, from 0 to {len(SEQUENCES) - 1}")
    parser.add_argument("--seconds", type=float, default=60, help="the time for each")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with warm_service(options.workers, [{"kind": "saw", "sequence": SEQUENCES[2][2]}]) as service:
        headings = ["Sequence", "Lattice", "Residues", "Best known", "Found", "Seconds"]
        print_table(headings, rows(service, options.numbers or range(len(SEQUENCES)), options.seconds))


if __name__ == "__main__":
    main()
