from geohmm.tracks import read_bare


def read_fixes(paths, **options):
    """What `read_tracks` reads, as one GeoDataFrame."""
    return read_bare(paths, **options).to_frame()
