"""The small study that several test modules share, so that it compiles once."""

import hmmcr

DESIGN, TRUTH = hmmcr.Design(num_occasions=5, releases=60), {"phi": 0.6, "p": 0.4}
ANALYSES = {"nuts": hmmcr.Analysis(), "ml": hmmcr.Analysis(method="ml")}


def quick_study(replicates, **options):
    arguments = {"seed": 1, "method": "ml"} | options
    truth = arguments.pop("truth", TRUTH)
    return hmmcr.study(hmmcr.cjs(), DESIGN, truth, replicates=replicates, **arguments)
