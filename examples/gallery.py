"""How the examples show their pictures."""

import argparse

import matplotlib.pyplot as plt


def show(figure):
    """Open the figure in a window, or save it to the file given by --out."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--out", metavar="FILE", help="save the picture in place of showing it")
    if out := parser.parse_args().out:
        figure.savefig(out, dpi=80)
    else:
        plt.show()
