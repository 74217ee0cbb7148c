"""What each command takes, and its help. An option's placeholder names its kind of value."""

from jaxchol._cli import limits

# The Matérn smoothness of each kernel that fixes one.
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
KERNELS = [*SMOOTHNESS, "matern", "squared-exponential"]
FAMILIES = [
    "gaussian", "bernoulli", "probit", "binomial", "beta", "poisson", "negative-binomial",
    "gamma", "tweedie", "student-t", "censored",
]  # fmt: skip

_FILE_LIMITS = f"{limits.ROWS:,} rows, {limits.UNPACKED_BYTES / 2**30:g} GiB a file once unpacked"
_K = (
    "how many neighbours each point is conditioned on; more is slower and closer to the exact "
    "Gaussian process (default: chosen by the fit)"
)
_READING = {
    "--missing CODE": "a code for a missing value, such as -999; may be repeated",
    "--as-is SUSPECT": "a column to use although it looks like a mistake; may be repeated",
    "--decimal {point,comma}": "the decimal mark, if a number such as 1,234 is ambiguous",
    "--date-order {dmy,mdy}": "day or month first, if a date such as 03/04/2020 is ambiguous",
    "--encoding ENCODING": "the text's encoding, such as cp1250 (default: detected)",
    "--sheet NAME": "the sheet to read, if a workbook has several with these columns",
    "--layer NAME": "the layer to read, if a GIS file has several",
}

EXAMPLES = """\
examples:
  jaxchol demo
  jaxchol fit wells.csv --coords east north --value depth -o model.npz
  jaxchol predict model.npz sites.csv -o predictions.csv
  jaxchol predict model.npz --grid 300 -o grid.csv --plot map.png

`jaxchol COMMAND --help` lists a command's options."""

FIT = {
    "files": {
        "[TABLE]": "the measurements: a CSV or other text table, a GSLIB or .xlsx file, or points "
        "in a GeoPackage, GeoJSON file or shapefile; each may be compressed",
        "-o --output MODEL": "where to save the model",
        "--plot IMAGE": "draw the variogram and the leave-one-out residuals, to check the fit",
        "--config TOML": "read options from this file; options on the command line override it",
    },
    "columns": {
        "--coords COLUMN...": "the coordinates, east before north (optional for a GIS file)",
        "--value COLUMN...": "the measured values (required); several columns are modelled jointly "
        "(cokriging)",
        "--lonlat": "--coords are longitude and latitude in degrees",
        "--crs CRS": "the coordinate reference system, such as EPSG:28992; the model keeps it for "
        "masks and rasters",
        "--time COLUMN": "dates or numbers, for a space-time model; time gets its own length scale",
        "--covariates COLUMN...": "predictors of a linear mean; a column of text is categorical",
        "--classes COLUMN...": "categorical covariates, even if they are coded as numbers",
        "--groups COLUMN...": "labels such as a laboratory or a vessel; each level gets a random "
        "intercept",
        "--error-sd COLUMN": "each row's known measurement error, as a standard deviation",
        "--offset COLUMN": "a known term of the mean, on the link scale (log for counts)",
        "--exposure COLUMN": "effort or area; its logarithm is used as the offset",
        "--trials COLUMN": "for --family binomial, the number of trials",
        "--limit COLUMN": "for --family censored, the detection limit; cells such as <0.5 do not "
        "need it",
    },
    "model": {
        "--log": "fit the logarithms of skewed values; predictions are still in the data's unit",
        "--family FAMILY": f"the values' distribution: {', '.join(FAMILIES)} (default: gaussian)",
        "--latent {yes,no}": "model the noise-free field as a latent variable, which is slower but "
        "more accurate if each row says little (default: chosen by the fit)",
        "--kernel KERNEL": "from rough to smooth: exponential, matern32 (default), matern52, "
        "squared-exponential; or matern, which estimates the smoothness",
        "--anisotropic": "let the length scale depend on direction, and estimate the directions",
        "--nonstationary": "let the length scale and the variance change from place to place",
        "--separate-lengths": "estimate a length scale for each coordinate, such as depth and "
        "easting",
        "--one-length": "keep one length scale, even if a length for each coordinate fits better",
        "--fix NAME=VALUE": "hold a parameter at a known value, such as noise=0 (no nugget) or "
        "lengthscale=300; may be repeated",
        "--reml": "estimate by restricted maximum likelihood",
        "-k --k K": _K,
        "--shared POINTS": "points across the region on which every point is also conditioned "
        "(default: chosen to be close to the exact process, or none with -k)",
        "--holdout FRACTION": "test the model: refit without this fraction of the rows, and score "
        "the predictions of them; whole sites are held out at random",
        "--block-size LENGTH": "with --holdout, hold out whole blocks of this width, in the "
        "coordinates' unit (km with --lonlat)",
        "--seed SEED": "the random seed of --holdout (default: 0)",
    },
    "reading the table": _READING,
}
FIT_EXAMPLES = f"""\
examples:
  jaxchol fit wells.csv --coords east north --value depth -o model.npz
  jaxchol fit soil.xlsx --coords x y --value zinc --covariates elev --holdout 0.2
  jaxchol fit points.gpkg --value zinc --log --covariates soil --plot checks.png -o zinc.npz
  jaxchol fit rain.csv --coords x y --value mm --anisotropic --holdout 0.2 --block-size 5000
  jaxchol fit wind.csv.gz --coords lon lat --lonlat --time date --value speed -o wind.npz
  jaxchol fit soil.csv --coords x y --value cadmium nickel zinc -o soil.npz
  jaxchol fit sets.csv --coords x y --value catch --family poisson --exposure hooks
  jaxchol fit wells.csv --config wells.toml -o model.npz

where wells.toml holds options by their long names:
  coords = ["east", "north"]
  value = "depth"
  missing = [-999]

limits: {_FILE_LIMITS}, k up to {limits.K}"""

PREDICT = {
    "files": {
        "MODEL": "a model saved by `jaxchol fit -o`",
        "[SITES]": "where to predict: a table or GIS file with the model's coordinates and "
        "covariates",
        "-o --output FILE": "where to write: CSV, or for a grid also GeoTIFF (.tif) or NetCDF "
        "(.nc) (default: print CSV)",
        "--crs CRS": "the coordinate reference system, such as EPSG:28992, if the model has none",
        "--plot IMAGE": "also draw a map: .png, .pdf or .svg",
        "--value COLUMN": "which variable to plot, if the model has several (default: the first)",
    },
    "predictions": {
        "--grid N": "predict on a grid that spans the data, with N points along each coordinate",
        "--cell-size LENGTH": "predict on a grid of square cells of this width, in the "
        "coordinates' unit (degrees for a --lonlat model)",
        "--mask POLYGONS": "predict only inside the polygons of this GIS file",
        "--at COLUMN=VALUE": "use one value of a time, covariate or coordinate at every site; may "
        "be repeated",
        "--interval {field,observation}": "whether sd, lower and upper describe the noise-free "
        "field (default) or a new measurement",
        "--level FRACTION": "the interval's probability (default: 0.95)",
        "-k --k K": _K,
    },
    "reading the table": _READING,
}
PREDICT_EXAMPLES = f"""\
examples:
  jaxchol predict model.npz sites.csv -o predictions.csv
  jaxchol predict model.npz --grid 300 -o grid.csv --plot map.png
  jaxchol predict wind.npz --grid 200 --at date=2020-03-04 -o wind.csv
  jaxchol predict model.npz --grid 300 -o depth.tif --crs EPSG:25832
  jaxchol predict zinc.npz --cell-size 50 --mask county.gpkg -o zinc.tif

limits: {_FILE_LIMITS}, k up to {limits.K},
{limits.GRID_POINTS:,} grid points"""

DEMO = {"files": {"-o --output IMAGE": "the picture to write (default: %(default)s)"}}
