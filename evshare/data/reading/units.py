"""Units: what a header states, and the factors to kW, W/m², and currency or kg per kWh."""

import re
import unicodedata
from typing import NamedTuple

from evshare.data.model.declared import CARBON, IRRADIANCE, POWER, PRICE
from evshare.errors import EvshareError, suggest


class Unit(NamedTuple):
    quantity: str
    factor: float
    per_interval: bool = False  # an energy, to be divided by its interval's hours

    @property
    def kind(self) -> tuple[str, bool]:
        """Units of one kind differ only by a factor."""
        return self.quantity, self.per_interval


UNITS = {
    "per_kWh": Unit(PRICE, 1),
    "per_MWh": Unit(PRICE, 1e-3),
    "cents_per_kWh": Unit(PRICE, 1e-2),
    "W": Unit(POWER, 1e-3),
    "kW": Unit(POWER, 1),
    "MW": Unit(POWER, 1e3),
    "Wh": Unit(POWER, 1e-3, True),
    "kWh": Unit(POWER, 1, True),
    "MWh": Unit(POWER, 1e3, True),
    "W/m2": Unit(IRRADIANCE, 1),
    "kW/m2": Unit(IRRADIANCE, 1e3),
    "Wh/m2": Unit(IRRADIANCE, 1, True),
    "kg_per_kWh": Unit(CARBON, 1),
    "g_per_kWh": Unit(CARBON, 1e-3),
    "kg_per_MWh": Unit(CARBON, 1e-3),
    "lb_per_MWh": Unit(CARBON, 0.45359237e-3),
    "t_per_MWh": Unit(CARBON, 1),
}
_BY_FOLDED = {name.lower(): name for name in UNITS}
_CODES = "EUR USD GBP AUD CAD CHF DKK NOK SEK PLN JPY NZD CZK HUF BGN INR BRL ZAR CNY KRW MXN SGD"
_CURRENCIES = {"€": "EUR", "euro": "EUR", "£": "GBP"} | {code.lower(): code for code in _CODES.split()}
# Hundredths that only one currency has.
_COINS = {r"pence|pennies|p(?= ?(/|per ) ?kwh)": "GBP", r"ct(?= ?(/|per |pro ) ?kwh)": "EUR", "öre": "SEK"}
_CENT_WORDS = r"(?<![a-z])(?:cents?|pence|pennies|øre|öre|¢)(?![a-z$])"  # these count outside a bracket too
_CENTS = rf"(?<![a-z])(?:c|ct|cts|p|ore)(?![a-z$])|{_CENT_WORDS}"
_CENTS_OR_WHOLE = r"(?<![a-z])rp(?![a-z])"  # Swiss Rappen, or Indonesian rupiah
_MASS_PER_ENERGY = r"(?<![a-z])(k?g|lbs?|t) ?(?:co2[ -]?(?:eq?)?)? ?(?:/|per) ?([km]wh)"
_PRICE_WORDS = r"price|preis|prix|precio|tariff|lmp|\$|" + "|".join(
    rf"(?<![a-z]){word}(?![a-z])" for word in _CURRENCIES
)
# Units that are easily taken for a power or an energy: as a bracket or a cell spells each, and as a word of a header.
_FOREIGN = {
    "energy per distance": ("", r"k?wh ?(/|per) ?(100 ?)?(km|mi|miles?)|(km|mi|miles?) ?(/|per) ?kwh"),
    "amperes": (
        "a|ah",
        r"amps?|amp[eè]res?|amperage|(current|courant|corr?i?ente|stromst.rke)( l\d)?( a)?",
    ),
    "volts": ("k?v", "volts?|voltage"),
    "volt-amperes": ("[km]?va", r"[km]va(rh?|h)?|var?h"),
    "miles": ("mi", "miles?|meilen|mph"),
    "kilometres": ("km/h", r"km|kilomet(er|re)s?|kilom.tres"),
    "percent": ("%.*", r"(?<!\d)(?<!\d )%|pct|per ?cent(age)?|prozent|pourcent(age)?|soc|state of charge"),
    "degrees": ("deg(rees)?( ?[cf])?", "°[cf]|celsius|fahrenheit"),
}
_QUALIFIERS = r"requested|added|needed|driven|charged|delivered|gained|start|end|max|min|avg|mean|l\d"


def _plain(text: str) -> str:
    text = re.sub(
        r"(?<=[a-z]{2})(?=[kM]Wh?\b)|(?<=[kM]Wh)(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)
    )
    text = re.sub(r"\bGB[pX]\b", "pence", text)
    text = re.sub(r"(?i)\b(euro?|usd?)(c|ct|cents?)\b", r"\1 \2", re.sub(r"\bc(EUR|USD)\b", r"c \1", text))
    text = text.lower().replace("_", " ").replace("^", "")
    text = re.sub(
        r"(?:(k)ilo|(m)ega)watts?", r"\1\2w", re.sub(r"watt[ -]?(hour|stunde|heure)[sn]?", "watth", text)
    )
    text = re.sub(r"\bwatth\b", "wh", text)
    return re.sub(r"\b([km]) ?w(?:[ .·*-]?(h)r?)?\b", r"\1w\2", text)  # "k Wh" must not pass for "Wh"


def named_unit(given: str) -> str:
    """The unit that an option names, in any letter case."""
    name = _BY_FOLDED.get(_plain(str(given)).replace(" ", "_")) or (
        stated_unit(given) if is_only_a_unit(str(given)) else None
    )
    if name is None:
        raise EvshareError(f"Unknown unit {given!r}. {suggest(given, UNITS)}")
    return name


def stated_unit(header: str) -> str | None:
    """The unit that a header states, preferring what stands in brackets."""
    whole = re.sub(r"(?<=[a-z])\d+ (?=[km]?wh?\b)", " ", _plain(header))  # "T1 kWh" is no rating
    if re.search(_CENTS_OR_WHOLE, whole):
        return None
    if mass := re.search(_MASS_PER_ENERGY, whole):
        return _BY_FOLDED.get(f"{mass[1].removesuffix('s')}_per_{mass[2]}")
    for text in [*reversed(re.findall(r"[(\[]([^)\]]*)[)\]]", whole)), whole]:
        # "8 kW" is a rating, not the column's unit.
        found = re.search(
            r"(?<![a-z\d])(?<!\d )([km]?wh?)(?![a-z\d])(?: ?(?:/|per)? ?(m2|m-2|sqm))?( ?(?:/|per ) ?[a-z]+)?",
            text,
        )
        if not found:
            continue
        unit, per_area, per_other = found.groups()
        if per_other:
            return None
        if per_area:
            return _BY_FOLDED.get(f"{unit}/m2")
        if unit.endswith("h") and (
            re.search(r"(/|\bper) ?$", text[: found.start()]) or re.search(_PRICE_WORDS, whole)
        ):
            names_money = "$" in text or stated_currency(text)
            if re.search(_CENTS, text) or (not names_money and re.search(_CENT_WORDS, whole)):
                return "cents_per_kWh" if unit == "kwh" else None
            return _BY_FOLDED.get(f"per_{unit}")
        return None if re.search(r"(/|\bper) ?$", text[: found.start()]) else _BY_FOLDED[unit]
    return None


def foreign_unit(header: str) -> str | None:
    """A unit that no factor of ours converts, in words. It stands in brackets, or ends the header."""
    header = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-zA-Z])(?=[A-Z][a-z]{2})", " ", header)
    plain = " ".join(_plain(header).split())
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", plain)]
    bare = re.sub(r" ?[(\[].*", "", plain)
    # Beside one of our units, "(A)" or "Miles" is a name.
    names = ("percent", "energy per distance") if stated_unit(header) else _FOREIGN
    if any(map(is_only_a_unit, brackets[-1:])):
        return None
    for name in names:
        symbol, word = _FOREIGN[name]
        if any(text and re.fullmatch(f"(in |en )?({symbol}|{word})", text) for text in brackets):
            return name
    endings = ((name, rf"(?<![^\W\d])({_FOREIGN[name][1]})( ({_QUALIFIERS}))*$") for name in names)
    return next((name for name, ending in endings if re.search(ending, bare)), None)


def is_only_a_unit(text: str) -> bool:
    return bool(re.fullmatch(r"[(\[]?(\S{1,4} ?/ ?)?[km]?wh?(/m2)?[)\]]?", _plain(text)))


def stated_currency(header: str) -> str | None:
    header = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", header)  # as in SpotPriceEUR
    header = re.sub(r"\bCA?\$", " CAD ", re.sub(r"\bAU?\$", " AUD ", header))
    plain = _plain(header)
    named = (_CURRENCIES[word] for word in re.findall(r"[a-z]+|[€£]", plain) if word in _CURRENCIES)
    by_coin = (code for coin, code in _COINS.items() if re.search(rf"(?<![a-z])({coin})(?![a-z])", plain))
    return next(named, None) or next(by_coin, None)


def can_follow_a_number(text: str) -> bool:
    """Whether this is a unit or a currency, as in the cells "15.26 kWh" and "0.25 EUR"."""
    is_unit = re.fullmatch(r"(\S{1,8}( \S{1,5})? ?(/|per) ?)?[km]?wh?(/m2)?", _plain(text))
    return bool(is_unit) or is_only_a_currency(text)


def is_only_a_currency(text: str) -> bool:
    return text.lower() in _CURRENCIES and text != "GBp"
