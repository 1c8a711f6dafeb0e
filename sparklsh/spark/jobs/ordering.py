"""Values of any ordered Spark type as hexadecimal strings that sort as the values do.

Different values get different strings, and no string is the start of another. So they can be
joined end to end, and reversed digit by digit.
"""

import sys

from pyspark.sql import Column
from pyspark.sql import functions as sf
from pyspark.sql import types as st

_SIGN = -(2**63)  # flipping this bit makes longs sort as their bytes do
_DIGITS = "0123456789ABCDEF"


def has_order(kind: st.DataType) -> bool:
    name = kind.simpleString()
    return "map<" not in name and name not in ("vector", "matrix", "variant")


def ascending(value: Column, kind: st.DataType) -> Column:
    """Nulls come first, as in Spark."""
    known = sf.concat(sf.lit("01"), _known(value, kind))
    return sf.when(value.isNull(), "00").otherwise(known)


def descending(value: Column, kind: st.DataType) -> Column:
    """Nulls come last, and so does NaN."""
    if isinstance(kind, st.FloatType | st.DoubleType):
        value = sf.when(~sf.isnan(value), value)
    return _reversed(ascending(value, kind))


def _reversed(digits: Column) -> Column:
    return sf.translate(digits, _DIGITS, _DIGITS[::-1])


def _known(value: Column, kind: st.DataType) -> Column:
    match kind:
        case st.IntegralType() | st.BooleanType():
            return _whole(value)
        case st.FloatType() | st.DoubleType():
            return _float(value.cast("double"))
        case st.DecimalType():
            return _decimal(value, kind)
        case st.DateType():
            return _whole(sf.unix_date(value))
        case st.TimestampType():
            return _whole(sf.unix_micros(value))
        case st.DayTimeIntervalType():
            seconds = st.DecimalType(20, 6)
            return _decimal(value.cast(st.DayTimeIntervalType()).cast(seconds), seconds)
        case st.YearMonthIntervalType():
            return _whole(value.cast(st.YearMonthIntervalType()))
        case st.BinaryType():
            return _text(sf.hex(value))
        case st.StructType():
            return sf.concat(*(ascending(value[field.name], field.dataType) for field in kind))
        case st.ArrayType(elementType=element):
            entries = sf.transform(value, lambda x: sf.concat(sf.lit("01"), ascending(x, element)))
            return sf.concat(sf.array_join(entries, ""), sf.lit("00"))
    return _text(value.cast("string"))  # times without a zone print in their order


def _whole(value: Column) -> Column:
    return sf.lpad(sf.hex(value.cast("long").bitwiseXOR(_SIGN)), 16, "0")


def _text(value: Column) -> Column:
    """Two zero bytes end it, so its own zero bytes are escaped."""
    plain = value.cast("binary").cast("string")  # without any collation
    return sf.concat(sf.hex(sf.replace(plain, sf.lit("\0"), sf.lit("\0\1"))), sf.lit("0000"))


def _float(value: Column) -> Column:
    size = sf.least(sf.abs(value), sf.lit(sys.float_info.max))
    exponent = sf.least(sf.greatest(sf.floor(sf.log2(size)), sf.lit(-1022)), sf.lit(1023))
    # Dividing by a power of two is exact, and 53 bits hold what is left.
    digits = (size / sf.pow(2.0, exponent) * 2.0**53).cast("long")
    beyond = sf.when(sf.isnan(value), 2).when(sf.abs(value) > size, 1).otherwise(0)
    sign = sf.when(value > 0, 1).when(value < 0, -1).otherwise(0)
    return sf.concat(_whole(sign * (exponent + 1023 + beyond)), _whole(sign * digits))


def _decimal(value: Column, kind: st.DecimalType) -> Column:
    layout = "S" + "0" * (kind.precision - kind.scale) + ("." + "0" * kind.scale) * (kind.scale > 0)
    digits = sf.lpad(sf.regexp_replace(sf.to_char(value, sf.lit(layout)), r"\D", ""), 38, "0")
    negative = sf.concat(sf.lit("00"), _reversed(digits))
    return sf.when(value < 0, negative).otherwise(sf.concat(sf.lit("01"), digits))
