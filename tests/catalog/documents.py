"""The least of an MTL file and of Sentinel-1's annotation that still has their form."""


def mtl_text(level="L1TP"):
    """Returns an MTL file: band n has gain n / 10000 and bias -0.1, and the sun is 30° high."""
    fields = {"PROCESSING_LEVEL": f'"{level}"', "SPACECRAFT_ID": '"LANDSAT_8"'}
    fields |= {"SENSOR_ID": '"OLI_TIRS"', "SUN_ELEVATION": 30.0, "DATE_ACQUIRED": "2020-09-27"}
    fields |= {"SCENE_CENTER_TIME": '"11:10:50.3140030Z"'}
    for band in range(1, 9):
        fields[f"REFLECTANCE_MULT_BAND_{band}"] = f"{band}.0E-04"
        fields[f"REFLECTANCE_ADD_BAND_{band}"] = -0.1
    return "\n".join(f"    {name} = {value}" for name, value in fields.items())


def _vectors(tag, height, width, **tables):
    values = "".join(f"<{name}>{near} {far}</{name}>" for name, (near, far) in tables.items())
    return "".join(
        f"<{tag}><line>{line}</line><pixel>0 {width - 1}</pixel>{values}</{tag}>"
        for line in (0, height - 1)
    )


def calibration_xml(height, width, near, far, beta=400):
    tables = {"sigmaNought": (near, far), "betaNought": (beta, beta)}
    return f"<calibration>{_vectors('calibrationVector', height, width, **tables)}</calibration>"


def noise_xml(height, width, level):
    """Returns an even noise table, in the layout from before March 2018."""
    return f"<noise>{_vectors('noiseVector', height, width, noiseLut=(level, level))}</noise>"
