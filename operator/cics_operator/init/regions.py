"""Where the regions of AWS, Google Cloud and Azure are: the grid that feeds each, and its time zone.

The rows follow the places that the clouds publish. They were compared, where these have a row, with the tables of
Cloud Carbon Footprint, of Compute Gardener and of Google's region-carbon-info, all under the Apache License 2.0.
The regions in China are left out.
"""

from typing import NamedTuple

AWS, GOOGLE, AZURE = "AWS", "Google Cloud", "Azure"


class Place(NamedTuple):
    town: str
    grid: str
    """A country's code, a zone of Electricity Maps, or `US-` and the EIA's code for a balancing authority."""
    time_zone: str
    aws: str = ""
    """The names of the cloud's regions there, with spaces between them. The next two are alike."""
    google: str = ""
    azure: str = ""
    other_grid: str = ""
    """Where two grids serve the place or the tables disagree, the one that was not chosen."""


_EASTERN, _CENTRAL, _MOUNTAIN, _PACIFIC = "America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"
PLACES = (
    Place("Virginia", "US-PJM", _EASTERN, aws="us-east-1", google="us-east4", azure="eastus eastus2"),
    Place("Ohio", "US-PJM", _EASTERN, aws="us-east-2 us-gov-east-1", google="us-east5"),
    Place("Chicago", "US-PJM", _CENTRAL, azure="northcentralus", other_grid="US-MISO"),
    Place("South Carolina", "US-SC", _EASTERN, google="us-east1", other_grid="US-SCEG"),
    Place("Iowa", "US-MISO", _CENTRAL, google="us-central1", azure="centralus", other_grid="US-SWPP"),
    Place("Texas", "US-ERCO", _CENTRAL, google="us-south1", azure="southcentralus"),
    Place("Wyoming", "US-WACM", _MOUNTAIN, azure="westcentralus", other_grid="US-PACE"),
    Place("Salt Lake City", "US-PACE", _MOUNTAIN, google="us-west3"),
    Place("Phoenix", "US-AZPS", "America/Phoenix", azure="westus3", other_grid="US-SRP"),
    Place("Las Vegas", "US-NEVP", _PACIFIC, google="us-west4"),
    Place("Northern California", "US-CISO", _PACIFIC, aws="us-west-1", azure="westus"),
    Place("Los Angeles", "US-CISO", _PACIFIC, google="us-west2", other_grid="US-LDWP"),
    Place("Oregon", "US-BPAT", _PACIFIC, aws="us-west-2 us-gov-west-1", google="us-west1", other_grid="US-PACW"),
    Place("Washington", "US-GCPD", _PACIFIC, azure="westus2", other_grid="US-BPAT"),
    Place(
        "Quebec", "CA-QC", "America/Toronto", aws="ca-central-1", google="northamerica-northeast1", azure="canadaeast"
    ),
    Place("Toronto", "CA-ON", "America/Toronto", google="northamerica-northeast2", azure="canadacentral"),
    Place("Calgary", "CA-AB", "America/Edmonton", aws="ca-west-1"),
    Place(
        "Mexico", "MX", "America/Mexico_City", aws="mx-central-1", google="northamerica-south1", azure="mexicocentral"
    ),
    Place("São Paulo", "BR-CS", "America/Sao_Paulo", aws="sa-east-1", google="southamerica-east1", azure="brazilsouth"),
    Place("Santiago", "CL-SEN", "America/Santiago", google="southamerica-west1", azure="chilecentral"),
    Place("Britain", "GB", "Europe/London", aws="eu-west-2", google="europe-west2", azure="uksouth ukwest"),
    Place("Ireland", "IE", "Europe/Dublin", aws="eu-west-1", azure="northeurope"),
    Place("Frankfurt", "DE", "Europe/Berlin", aws="eu-central-1", google="europe-west3", azure="germanywestcentral"),
    Place("Berlin", "DE", "Europe/Berlin", google="europe-west10", azure="germanynorth"),
    Place("France", "FR", "Europe/Paris", aws="eu-west-3", google="europe-west9", azure="francecentral francesouth"),
    Place("the Netherlands", "NL", "Europe/Amsterdam", google="europe-west4", azure="westeurope"),
    Place("Belgium", "BE", "Europe/Brussels", google="europe-west1", azure="belgiumcentral"),
    Place("Zurich", "CH", "Europe/Zurich", aws="eu-central-2", google="europe-west6", azure="switzerlandnorth"),
    Place("Geneva", "CH", "Europe/Zurich", azure="switzerlandwest"),
    Place("Vienna", "AT", "Europe/Vienna", azure="austriaeast"),
    Place("Italy", "IT", "Europe/Rome", aws="eu-south-1", google="europe-west8 europe-west12", azure="italynorth"),
    Place("Spain", "ES", "Europe/Madrid", aws="eu-south-2", google="europe-southwest1", azure="spaincentral"),
    Place("Warsaw", "PL", "Europe/Warsaw", google="europe-central2", azure="polandcentral"),
    Place("Sweden", "SE", "Europe/Stockholm", aws="eu-north-1", google="europe-north2", azure="swedencentral"),
    Place("Norway", "NO", "Europe/Oslo", azure="norwayeast norwaywest"),
    Place("Finland", "FI", "Europe/Helsinki", google="europe-north1"),
    Place("Israel", "IL", "Asia/Jerusalem", aws="il-central-1", google="me-west1", azure="israelcentral"),
    Place("Bahrain", "BH", "Asia/Bahrain", aws="me-south-1"),
    Place("the Emirates", "AE", "Asia/Dubai", aws="me-central-1", azure="uaenorth uaecentral"),
    Place("Qatar", "QA", "Asia/Qatar", google="me-central1", azure="qatarcentral"),
    Place("Dammam", "SA", "Asia/Riyadh", google="me-central2"),
    Place("Cape Town", "ZA", "Africa/Johannesburg", aws="af-south-1", azure="southafricawest"),
    Place("Johannesburg", "ZA", "Africa/Johannesburg", google="africa-south1", azure="southafricanorth"),
    Place(
        "West India", "IN-WE", "Asia/Kolkata", aws="ap-south-1", google="asia-south1", azure="centralindia westindia"
    ),
    Place("South India", "IN-SO", "Asia/Kolkata", aws="ap-south-2", azure="southindia"),
    Place("Delhi", "IN-NO", "Asia/Kolkata", google="asia-south2"),
    Place("Singapore", "SG", "Asia/Singapore", aws="ap-southeast-1", google="asia-southeast1", azure="southeastasia"),
    Place("Jakarta", "ID", "Asia/Jakarta", aws="ap-southeast-3", google="asia-southeast2", azure="indonesiacentral"),
    Place("Malaysia", "MY-WM", "Asia/Kuala_Lumpur", aws="ap-southeast-5", azure="malaysiawest"),
    Place("Thailand", "TH", "Asia/Bangkok", aws="ap-southeast-7"),
    Place("Hong Kong", "HK", "Asia/Hong_Kong", aws="ap-east-1", google="asia-east2", azure="eastasia"),
    Place("Taiwan", "TW", "Asia/Taipei", aws="ap-east-2", google="asia-east1"),
    Place("Korea", "KR", "Asia/Seoul", aws="ap-northeast-2", google="asia-northeast3", azure="koreacentral koreasouth"),
    Place("Tokyo", "JP-TK", "Asia/Tokyo", aws="ap-northeast-1", google="asia-northeast1", azure="japaneast"),
    Place("Osaka", "JP-KN", "Asia/Tokyo", aws="ap-northeast-3", google="asia-northeast2", azure="japanwest"),
    Place(
        "Sydney",
        "AU-NSW",
        "Australia/Sydney",
        aws="ap-southeast-2",
        google="australia-southeast1",
        azure="australiaeast",
    ),
    Place("Canberra", "AU-NSW", "Australia/Sydney", azure="australiacentral australiacentral2"),
    Place(
        "Melbourne",
        "AU-VIC",
        "Australia/Melbourne",
        aws="ap-southeast-4",
        google="australia-southeast2",
        azure="australiasoutheast",
    ),
    Place("New Zealand", "NZ", "Pacific/Auckland", aws="ap-southeast-6", azure="newzealandnorth"),
)


class Region(NamedTuple):
    cloud: str
    name: str
    place: Place


REGIONS = {
    name: Region(cloud, name, place)
    for place in PLACES
    for cloud, names in ((AWS, place.aws), (GOOGLE, place.google), (AZURE, place.azure))
    for name in names.split()
}
"""By name. The three clouds share none."""
