import argparse

from scripts.manual.refresh import refresh
from scripts.manual.site import build

parser = argparse.ArgumentParser(prog="scripts/docs", description="Build the manual into build/docs.")
parser.add_argument("--refresh", action="store_true", help="first rewrite the walk-through's output and the pictures")
if parser.parse_args().refresh:
    refresh()
raise SystemExit(build())
