"""Draw the README's picture: when did British coal mines become safer?

python examples/coal.py docs/coal.png
"""

import argparse

import matplotlib.pyplot as plt

import jaxcp


def main() -> None:
    """Print the summary, and save the picture if a path is given."""
    parser = argparse.ArgumentParser(description="Find the changes in coal-mining disasters.")
    parser.add_argument("picture", nargs="?", help="where to save the picture")
    picture = parser.parse_args().picture

    coal = jaxcp.datasets.load("coal_counts")
    post = jaxcp.detect(coal["disasters"], jaxcp.Poisson(), index=coal["year"])
    print(post.summary())

    series, _, _ = post.plot()
    series.set_ylabel("disasters a year")
    if picture:
        plt.savefig(picture, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
