"""The [table] section."""

import re
from datetime import UTC, datetime
from typing import Literal

from packwatch.config.section import Section
from packwatch.errors import did_you_mean
from packwatch.models import Field, field_validator

DateOrder = Literal["day_first", "month_first", "year_first"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "spreadsheet_days"]
DecimalMark = Literal["point", "comma"]


class Table(Section):
    """How tables are read. A key is needed only where a file leaves room for doubt."""

    time: str | None = Field(
        None, min_length=1, description="The column of seconds or dates; by default found by name"
    )
    date: str | None = Field(
        None, min_length=1, description="The column of dates, where `time` holds only the clock"
    )
    date_order: DateOrder | None = Field(
        None, description="How to read a date such as 01/02/2024; by default the data shows it"
    )
    time_unit: TimeUnit | None = Field(
        None, description="What numbers in `time` count; by default the header or their size says"
    )
    time_format: str | None = Field(
        None,
        description="How `time` is written, as for strptime: `%m%d%H%M%S`. A number's lost "
        "leading zero is put back",
    )
    time_zone: str = Field(
        "UTC", description="The zone of dates that name none, such as `Europe/Berlin`"
    )
    decimal: DecimalMark | None = Field(
        None, description="The decimal mark; by default the data shows it"
    )
    encoding: str | None = Field(
        None, description="A code page such as `cp1251` or `gbk`, if not Unicode or Windows-1252"
    )
    sheet: str | None = Field(
        None,
        min_length=1,
        description="A workbook's sheet, or a wildcard for several; by default the first with a "
        "table that has the mapped columns",
    )
    name_column: str | None = Field(
        None,
        min_length=1,
        description="With a row for each reading, the column that names it; by default found by "
        "name",
    )
    value_column: str | None = Field(
        None, min_length=1, description="Likewise, the column that holds its value"
    )

    @field_validator("time_format")
    @classmethod
    def _refuse_unusable_format(cls, form: str | None) -> str | None:
        if form is not None and not _reads_what_it_writes(form):
            raise ValueError(f"'{form}' is no time format; write one such as '%d.%m.%Y %H:%M:%S'.")
        return form

    @field_validator("time_zone")
    @classmethod
    def _refuse_unknown_zone(cls, name: str) -> str:
        from zoneinfo import ZoneInfo, available_timezones  # of no use to the live agent

        try:
            return name if name == "UTC" else ZoneInfo(name).key
        except (LookupError, ValueError, OSError):
            cure = did_you_mean(name, sorted(available_timezones()))
            raise ValueError(f"there is no time zone '{name}'{cure}") from None

    @field_validator("encoding")
    @classmethod
    def _refuse_unknown_encoding(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "ascii", errors="replace")
        except (LookupError, ValueError):
            raise ValueError(f"there is no encoding '{name}'; name one such as 'cp1251'.") from None
        return name


def _reads_what_it_writes(form: str) -> bool:
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(form), form)
    except (ValueError, re.error):  # the second for a field that stands twice
        return False
    return "%" in form.replace("%%", "")
