"""What a heading means, in the languages and house styles of common sources."""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple


class Field(Enum):
    """What a column says about an asset."""

    ADJUSTED = auto()
    CLOSE = auto()
    PRICE = auto()
    RETURN = auto()
    OPEN = auto()
    HIGH = auto()
    LOW = auto()
    VOLUME = auto()
    OTHER = auto()


class Label(NamedTuple):
    """A heading such as ``AAA.Close``, taken apart."""

    asset: str
    word: str
    field: Field


# Best first. A field of the other kind comes last, so that the checks can name the right flag.
FOR_PRICES = (Field.ADJUSTED, Field.CLOSE, Field.PRICE, Field.RETURN)
FOR_RETURNS = (Field.RETURN, Field.ADJUSTED, Field.CLOSE, Field.PRICE)

CURRENCIES = "USD|EUR|GBP|GBX|CHF|JPY|CNY|HKD|CAD|AUD|INR|BRL|PLN|SEK|NOK|DKK|CZK|RUB|TRY|KRW|MXN"
SCALES = "k|mn?|bn|'?000s?|thousands|millions|shares"
UNIT = re.compile(rf"\s*[(\[](?:in )?(?:{CURRENCIES}|{SCALES}|[$€£¥₹%])[)\]]$", re.IGNORECASE)
# pandas reads a second column headed Close as Close.1.
REPEAT = re.compile(r"(?<=[a-z])\.\d+$")
# Words are parted by punctuation, or by a capital letter as in AdjClose.
WORD = re.compile(r"[^\W_]+?(?:(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z])|(?![^\W_]))")
PUNCTUATION = " _.,:;/|-–'\"()[]"
LONGEST_FIELD = 4  # In words, as in "adjusted close price usd".


@lru_cache(maxsize=100_000)
def key(heading: str) -> str:
    """Without case, accents, punctuation, a unit, or numbering as in ``4. close``."""
    bare = re.sub(r"^\d\. ", "", REPEAT.sub("", UNIT.sub("", heading))).casefold().replace("ł", "l")
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare)))


def _keys(words: str) -> tuple[str, ...]:
    return tuple(map(key, words.split()))


DATE_WORDS = _keys(
    """date dates datum data dato datetime timestamp fecha datums päivä pvm tarih tanggal дата
    日期 日付 날짜 일자 交易日期 dt caldt datadate tradedate pricedate yyyymm yyyymmdd yearmonth ym
    period periode periodo okres unix unixtime epoch ts opentime"""
)
TIME_WORDS = _keys("time zeit uhrzeit heure hora ora czas tijd время 时间")
YEAR_WORDS = _keys("year yr yyyy fy fyear jahr année an año ano anno rok jaar år год 年 年份")
MONTH_WORDS = _keys("month mon mo mm monat mois mes mese miesiąc maand månad месяц 月 月份")
QUARTER_WORDS = _keys("quarter qtr q quartal trimestre kwartał kwartaal квартал")
DAY_WORDS = _keys("day dd tag jour día giorno dzień dag день 日")
CALENDAR_WORDS = (
    *(*DATE_WORDS, *TIME_WORDS, *YEAR_WORDS, *MONTH_WORDS, *QUARTER_WORDS, *DAY_WORDS),
    *_keys("week woche semaine semana weekday dayofweek dow dayofyear hour minute"),
)
COUNTER_WORDS = _keys("index idx id obs observation row rownum rownames no nr num n lp sno level0")
# Short identifiers come first, as a company's name may be shared by its classes of shares.
TICKER_WORDS = _keys(
    """ticker tickers symbol symbols sym tic ric símbolo symbole тикер 代码 tscode code código secid
    permno gvkey isin cusip wkn sedol asset stock security instrument fund company coin aktie
    titre walor name nom nombre nome nazwa naam variable series"""
)
FIELD_WORDS = {
    Field.ADJUSTED: """adjclose adjustedclose closeadj closeadjusted adjusted adjclosing adjprice
        adjustedclosing adjprc totalreturnindex totreturnindexgrossdvds totreturnindexnetdvds
        bereinigterschlusskurs adjschluss clôtureajustée coursdeclôtureajusté cierreajustado
        fechamentoajustado chiusuraaggiustata chiusurarettificata 調整後終値 复权收盘价 수정종가""",
    Field.CLOSE: """close closing closelast pxlast pxclose officialclose schluss schlusskurs clôture
        fermeture cierre fechamento chiusura zamknięcie slotkoers stängning slutkurs kapanış
        закрытие ценазакрытия 收盘 收盘价 收盤價 終値 종가""",
    Field.PRICE: """price prices last prc prccd prccm nav settle settlement unadjustedclose kurs
        preis zuletzt letzter cours prix dernier precio último preço prezzo slot koers
        cena цена 价格""",
    Field.RETURN: """return returns ret totalreturn rendite rendement rendimiento rentabilidad
        retorno rendimento stopazwrotu доходность 收益率""",
    Field.OPEN: """open opening pxopen eröffnung eröffnungskurs erster ouverture ouv apertura
        abertura otwarcie öppning açılış открытие откр 开盘 开盘价 開盤價 始値 시가""",
    Field.HIGH: """high pxhigh askhi max hoch höchst tageshoch haut plushaut máximo máxima massimo
        najwyższy hoog högsta yüksek максимум макс 最高 最高价 最高價 高値 고가""",
    Field.LOW: """low pxlow bidlo min tief tiefst tagestief bas plusbas mínimo mínima minimo
        najniższy laag lägsta düşük минимум мин 最低 最低价 最低價 安値 저가""",
    Field.VOLUME: """volume volumes pxvolume adjvolume totalvolume volumen wolumen volumi volym
        umsatz stücke obrót turnover hacim объём 成交量 成交额 出来高 거래량""",
    Field.OTHER: """vol bid ask pxbid pxask vwap change chg changepercent pctchange openint
        openinterest dividend dividends divcash dividendamount splits stocksplits splitfactor
        splitcoefficient capitalgains marketcap shrout retx adjopen adjhigh adjlow prevclose
        previousclose preclose trades pctchg changepct percentchange signal indicator flag label
        dummy regime inflation""",
}
FIELDS = {word: field for field, words in FIELD_WORDS.items() for word in _keys(words)}
# These say nothing of the field. Value is also a usual name for an asset.
VALUE_WORDS = _keys("value values val obsvalue level indexlevel wert valeur valor valore waarde")
# Words that may come with a field's own, as in "Closing Price" and "price_usd".
FILLER = re.compile(rf"(?:price|kurs)?(.+?)(?:prices?)?(?:{CURRENCIES.lower()})?")


def is_date_heading(heading: str) -> bool:
    partly = re.search(r"^date[ _.]|[ _.](date|day|month|time(stamp)?)$", heading, re.IGNORECASE)
    return key(heading) in CALENDAR_WORDS or bool(partly)


def is_counter_heading(heading: str) -> bool:
    """pandas writes ``Unnamed: 0`` for a column with no name, and R ``X`` or ``...1``."""
    unnamed = re.fullmatch(r"Unnamed: .*|X(\.?\d)?|\.\.\.\d+|#", heading)
    return key(heading) in COUNTER_WORDS + CALENDAR_WORDS or bool(unnamed)


def is_ticker_heading(heading: str) -> bool:
    return key(heading) in TICKER_WORDS


def could_be_ticker(heading: str) -> bool:
    """``LOW`` and ``low`` could be Lowe's, but not ``Low``."""
    return bool(re.fullmatch(r"[A-Z]{1,5}|[a-z]{1,5}", heading))


def field_of(heading: str) -> Field | None:
    """The field of a heading that names nothing else."""
    word = key(heading)
    core = FILLER.fullmatch(word)
    return FIELDS.get(word) or (FIELDS.get(core[1]) if core else None)


def field_in(heading: str) -> Field | None:
    """The field of a heading that may say more, such as ``Monthly returns``."""
    label = split(heading, field_first=False) or split(heading, field_first=True)
    return field_of(heading) or (label.field if label else None)


def split(heading: str, field_first: bool) -> Label | None:
    """The asset and the field of a heading that starts, or ends, with a field."""
    heading = UNIT.sub("", heading)
    words = list(WORD.finditer(heading))
    for count in range(min(LONGEST_FIELD, len(words) - 1), 0, -1):
        if field_first:
            word, asset = heading[: words[count - 1].end()], heading[words[count - 1].end() :]
        else:
            asset, word = heading[: words[-count].start()], heading[words[-count].start() :]
        if field := field_of(word):
            return Label(asset.strip(PUNCTUATION), word.strip(PUNCTUATION), field)
    return None
