"""The flags of `metacurl demo`. The work is in `race` and `page`, which load the plotting library."""

import argparse
from pathlib import Path

from metacurl_jax._extras import require
from metacurl_jax.cli.demo.problems import DEMOS, drone_demo
from metacurl_jax.envs import drones


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("name", nargs="?", type=_name, choices=list(DEMOS), help="(default: four-rooms, or drones with --map)")
    add("--out", type=Path, metavar="DIR", help="where to write (default: out/NAME)")
    add("--episodes", type=_count, default=120, metavar="T", help="(default: %(default)s)")
    add("--seeds", type=_count, metavar="S", help="runs of each learner (default: 4 in four rooms, else 2)")
    add("--agents", type=_count, metavar="N", help="agents whose noise the learners see (default: the demo's own)")
    add("--fleet", type=_count, metavar="N", help="agents that play the final policy in the plot (default: likewise)")
    add = parser.add_argument_group("drones").add_argument
    add("--map", type=Path, metavar="FILE", help="a text map: # obstacle, . free, S start, G post to patrol")
    add("--horizon", type=_count, metavar="N", help="steps of a flight (default: twice the way to the farthest cell)")


def run(args: argparse.Namespace) -> int:
    """Race the learners, print the table and write the files."""
    require("matplotlib", "cli")
    from metacurl_jax.cli.demo.page import write_results
    from metacurl_jax.cli.demo.race import race

    custom = args.map is not None or args.horizon is not None
    name = args.name or ("drones" if custom else "four-rooms")
    if not custom:
        demo = DEMOS[name](args.episodes)
    elif name != "drones":
        raise ValueError(f"--map and --horizon are for the drones demo, not {name}.")
    elif args.map is None:
        demo = drone_demo(args.episodes, drones.from_map(horizon=args.horizon))
    else:
        demo = drone_demo(args.episodes, drones.read_map(args.map, args.horizon), args.map.name)
    demo = demo._replace(
        seeds=args.seeds or demo.seeds, agents=args.agents or demo.agents, fleet=args.fleet or demo.fleet
    )
    out = args.out or Path("out", name)
    out.mkdir(parents=True, exist_ok=True)
    print(write_results(out, demo, race(demo)))
    return 0


def _name(text: str) -> str:
    return text.lower().replace("_", "-").replace("center", "centre")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)
