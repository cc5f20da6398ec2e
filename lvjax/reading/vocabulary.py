"""What the words of a header say about its column."""

import re
import unicodedata
from collections.abc import Mapping, Set


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _set("year yr jahr annee ano anno jaar rok vuosi ar")
MONTH = _set("month monat mois mes")
DAY = _set("day tag jour dia")
_OTHER_TIMES = _set(
    "time t date datetime timestamp week hour minute generation season step zeit datum temps fecha tiempo"
)
TIME = YEAR | MONTH | DAY | _OTHER_TIMES
DAYS_IN = {
    word: days
    for known, days in (
        (YEAR | {"jahre", "jahren"}, 365.25),
        ({"quarter"}, 365.25 / 4),
        (MONTH | {"monate", "mo"}, 365.25 / 12),
        (_set("week wk woche wochen semaine semana"), 7),
        (DAY | {"tage", "d", "doy", "julian"}, 1),
        (_set("hour hr h stunde stunden heure hora"), 1 / 24),
        (_set("minute min minuten"), 1 / 1440),
    )
    for word in known
}
PREY = _set("prey host victim resource beute proie presa")
PREDATOR = _set("predator pred parasitoid consumer rauber raeuber predateur depredador predatore")
PREY_SPECIES = _set(
    "hare rabbit muskrat moose elk deer caribou vole lemming mouse mice grouse sheep aphid alga algae yeast "
    "phytoplankton bacteria paramecium chlorella eotetranychus lepus ondatra alces microtus "
    "hase hasen schneeschuhhase elch lievre lapin liebre conejo lepre"
)
PREDATOR_SPECIES = _set(
    "lynx mink wolf wolves fox coyote weasel stoat marten owl hawk shark ladybird ladybug rotifer "
    "zooplankton didinium brachionus typhlodromus canis vulpes mustela neovison "
    "luchs fuchs wolfe loup renard lince lobo zorro"
)
ANIMALS = PREY | PREDATOR | PREY_SPECIES | PREDATOR_SPECIES
SITE = _set("site post station location locality region province district area plot place lake island")
EXPERIMENT = _set("experiment treatment trial run replicate rep series group population")
CULTURE = _set(
    "culture flask jar bottle tank vial tube vessel beaker chemostat microcosm mesocosm cage pond dose"
)
GROUP = SITE | EXPERIMENT | CULTURE
REPEAT = _set("rep replicate repeat sample subsample aliquot observer")
SPECIES = _set("species sp spp taxon organism animal variable")
COUNT = _set("count n number num no abundance density individual value pop population pelt fur biomass total")
LONGITUDE = _set("longitude lon long lng")
LATITUDE = _set("latitude lat")
LOGARITHM = _set("log ln")
# Rates, shares, efforts and errors: what is worked out from counts or spent on getting them.
DERIVED = _set(
    "rate ratio proportion prop percent percentage pct perc share fraction frac probability prob "
    "survival mortality effort se sem sd stderr stdev stddev err error cv ci variance uncertainty "
    "anteil aufwand fehler taux tasa"
)
NOT_COUNT = DERIVED | _set(
    "price age weight mass temperature temp rain rainfall snow depth elevation id code note comment"
)
UNIT = COUNT | _set("unit thousand hundred million per ml l km ha cell ind animal x k d h ad ce")
SUMMARY = _set("total sum mean average avg median sd stdev min max minimum maximum summe")
_FILLERS = COUNT | _set("of the name id observed size census sample sampling snowshoe canada decimal deg dd")

_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_LONGEST_HEADER = 200


def words(header: str) -> list[str]:
    """Lower-case words without accents: 'Lièvres_perKm2' gives lievres, per, km."""
    decomposed = unicodedata.normalize("NFKD", header[:_LONGEST_HEADER])
    bare = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", bare).casefold())


def _among(word: str, known: Set[str]) -> bool:
    return word in known or word.removesuffix("s") in known or word.removesuffix("es") in known


def mentions(header: str, known: Set[str]) -> bool:
    """Whether a known word occurs anywhere in the header."""
    return any(_among(word, known) for word in words(header))


def means(header: str, known: Set[str]) -> bool:
    """Whether the header says nothing else: 'Wolves (n)' and 'wolf_count' do, 'wolf age' does not."""
    outside = words(_BRACKETS.sub(" ", header))
    return any(_among(word, known) for word in outside) and all(
        _among(word, known) or _among(word, _FILLERS) for word in outside
    )


def meaning(headers: Mapping[int, str], known: Set[str]) -> list[int]:
    """The keys of the headers that mean one of the known words."""
    return [column for column, header in headers.items() if means(header, known)]


def is_time(header: str) -> bool:
    """'prey_time' and 'time since start' are; 'hares (per day)' and 'kills per day' are not."""
    return mentions(re.split(r"[(\[/]|(?<![a-z])per(?![a-z])", header.lower())[0], TIME | {"timepoint"})


def days_in(header: str) -> float | None:
    """The length in days of the unit of time that a header names. Its last brackets outrank the rest.

    >>> days_in("Time (h)") * 24, days_in("day of year"), days_in("day (years)"), days_in("generation")
    (1.0, 1, 365.25, None)
    """
    for part in (*_BRACKETS.findall(header)[::-1], header):
        if named := [days for word, days in DAYS_IN.items() if mentions(part, {word})]:
            return min(named)
    return None


def is_derived(header: str) -> bool:
    """Whether a word or a sign anywhere in the header speaks of a rate, a share, an effort or an error."""
    return mentions(header, DERIVED) or "%" in header or "\u00b1" in header


def is_standard_error(header: str) -> bool:
    found = set(words(header))
    return bool(found & {"se", "sem", "stderr"} or (found & {"standard", "std"} and found & {"error", "err"}))


def is_plain_count(header: str, known: Set[str]) -> bool:
    """Whether the header holds only known words and units: 'wolves per km' does, 'wolf hunters' does not."""
    subject = _BRACKETS.sub(" ", header)
    is_about_sampling = mentions(subject, {"sample", "sampling", "id"}) or (
        mentions(subject, {"size"}) and not mentions(subject, {"pop", "population"})
    )
    return means(header, known | UNIT) and not is_about_sampling


def is_unit(text: str) -> bool:
    return not words(_BRACKETS.sub(" ", text)) or all(_among(word, UNIT) for word in words(text))


def best_matches(headers: Mapping[int, str], *vocabularies: Set[str]) -> list[int]:
    """The headers that fit best: plain before passing mentions, and earlier vocabularies before later."""
    for fits in (means, mentions):
        for known in vocabularies:
            if found := [place for place, header in headers.items() if fits(header, known)]:
                return found
    return []


def trophic_role(header: str) -> str | None:
    """'prey', 'predator' or None. The role's own word outranks a species, as in 'lynx (prey)'."""
    for prey, predator in ((PREY, PREDATOR), (PREY_SPECIES, PREDATOR_SPECIES)):
        is_prey, is_predator = mentions(header, prey), mentions(header, predator)
        if is_prey != is_predator:
            return "prey" if is_prey else "predator"
    return None
