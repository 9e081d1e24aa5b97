format_version: 1
source: catalogs/sample/catalog.json
bands: [swir16]
datetime: 2015/2016
mask: false
method: fourier
options:
  strength: 2
scale: 3
