"""Draw the README's map: ``python docs/make_map.py``."""

from pathlib import Path

import geohmm as gh

if __name__ == "__main__":
    study = gh.datasets.elephants()
    fit = gh.fit(study.model, gh.prepare(study.tracks, study.covariates, interval="1h"))
    ax = gh.plot.tracks(fit, raster=study.layers["ndvi"])
    ax.figure.savefig(Path(__file__).with_name("map.png"), dpi=100)
