"""The `[[products]]` tables: the centre's own series, each with its audience and its wording."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from relayd.channels.registry import bulletin_channels
from relayd.config.drafting import LanguageOrFile
from relayd.config.locate import read_toml
from relayd.config.section import AnyCase, BadKeyError, Line, Section, Several, TimeZone
from relayd.errors import InputError

MAX_PRODUCTS = 8


class ProductSettings(Section):
    name: Annotated[Line, AnyCase] = Field(
        description="The name of the product, as you give it to `relayd send --product`."
    )
    groups: Several[Line] = Field(
        (),
        description="The groups, countries or institutions of the roster that get this product. By "
        "default, all of them get it.",
    )
    channels: Several[Annotated[Line, AnyCase]] = Field(
        (), description="The channels that carry this product. By default, all channels carry it."
    )
    language: LanguageOrFile | None = Field(
        None,
        description='A language makes this a national product. Write "el", "en", "es", "fr", "it", '
        '"pt" or "tr", or the path of a TOML file of words.',
    )
    time_zone: TimeZone = Field(
        "UTC", description='The time zone of the product\'s local times, such as "Europe/Rome".'
    )
    template: Line | None = Field(
        None,
        description='The name of the product\'s template. The default is "message", or '
        '"national" if the product has a language.',
    )

    @property
    def template_name(self) -> str:
        return self.template or ("national" if self.language else "message")

    @property
    def code(self) -> str:
        """The code of its language; empty if it is not national. It may have to read a file."""
        if not isinstance(self.language, Path):
            return self.language or ""
        try:
            code = str(read_toml(self.language).get("code", "")).lower()
        except InputError:  # drafting tells of that
            return "en"
        return code if code.isascii() and code.isalpha() and len(code) in (2, 3) else "en"

    @field_validator("name")
    @classmethod
    def _is_a_plain_name(cls, name: str) -> str:
        if not (name[:1].isalpha() and name.replace("-", "").isalnum() and len(name) <= 40):
            raise ValueError('use up to 40 letters, digits and hyphens, such as "national"')
        return name

    @field_validator("channels")
    @classmethod
    def _are_channels(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        known = sorted(bulletin_channels())
        if unknown := [each for each in names if each not in known]:
            raise ValueError(f"there is no channel {unknown[0]!r}; choose among {', '.join(known)}")
        return names

    @field_validator("template")
    @classmethod
    def _is_a_stem(cls, name: str | None) -> str | None:
        if name is not None and (not name or Path(name).name != name):
            raise ValueError("give only the name of a file in drafting.templates")
        return name and name.removesuffix(".j2")


def chosen(products: tuple[ProductSettings, ...], name: str | None) -> tuple[ProductSettings, ...]:
    """Return the product of this name, or without a name all of them. Raises InputError."""
    if name is None:
        return products
    if found := tuple(each for each in products if each.name == name.strip().lower()):
        return found
    cure = f"it has {', '.join(each.name for each in products)}" if products else "name none"
    raise InputError(f"the config has no product {name!r}; {cure}")


def _differ(products: tuple[ProductSettings, ...]) -> tuple[ProductSettings, ...]:
    names = [each.name for each in products]
    for place, name in enumerate(names):
        if name in names[:place]:
            raise BadKeyError((place, "name"), f"two are called {name!r}; give each its own name")
    return products


Products = Annotated[
    tuple[ProductSettings, ...], Field(max_length=MAX_PRODUCTS), AfterValidator(_differ)
]
