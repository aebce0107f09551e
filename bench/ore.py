"""ORE's historical value at risk of Europeans on flat markets. It runs as a process, since it brings its own QuantLib.

`python -m bench.ore FOLDER` prints the seconds that the run took, and the value at risk.
"""

from __future__ import annotations

import csv
import math
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

RATE, DAY_COUNT = 0.04, "A365"


def _xml(tag: str, content: Any = "", **attributes: Any) -> str:
    """A mapping gives an element for each key, and a list is of elements that are written already."""
    if isinstance(content, Mapping):
        content = [_xml(*each) for each in content.items()]
    text = "".join(content) if isinstance(content, list) else escape(str(content))
    named = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return f"<{tag}{named}>{text}</{tag}>"


def _trade(number: int, row: Mapping[str, Any]) -> str:
    dates = {"ExerciseDate": row["expiry"]}
    option = {"LongShort": "Long", "OptionType": row["right"].title(), "Style": "European", "Settlement": "Cash"}
    option |= {"PayOffAtExpiry": "false", "ExerciseDates": dates}
    terms = {"OptionData": option, "Name": row["underlying"], "Currency": "USD", "Strike": row["strike"], "Quantity": 1}
    envelope = {"CounterParty": "A", "NettingSetId": "A"}
    return _xml("Trade", {"TradeType": "EquityOption", "Envelope": envelope, "EquityOptionData": terms}, id=number)


def _curves(names: Sequence[str]) -> str:
    segment = {"Type": "Zero", "Quotes": {"Quote": "ZERO/RATE/USD/FLAT/A365/1Y"}, "Conventions": "ZERO"}
    rates = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "USD", "DiscountCurve": ""}
    shares, vols = [], []
    for name in names:
        own = {"CurveId": name, "CurveDescription": "", "Currency": "USD"}
        spot = {"ForecastingCurve": "FLAT", "Type": "NoDividends", "SpotQuote": f"EQUITY/PRICE/{name}/USD"}
        shares.append(_xml("EquityCurve", own | spot | {"DayCounter": DAY_COUNT}))
        flat = {"Dimension": "ATM", "Expiries": "1Y", "DayCounter": DAY_COUNT}
        vols.append(_xml("EquityVolatility", own | flat))
    rate = {"YieldCurve": rates | {"Segments": {"Direct": segment}}}
    return _xml("CurveConfiguration", {"YieldCurves": rate, "EquityCurves": shares, "EquityVolatilities": vols})


def _todays_market(names: Sequence[str]) -> str:
    parts = {
        "DiscountingCurves": [_xml("DiscountingCurve", "Yield/USD/FLAT", currency="USD")],
        "EquityCurves": [_xml("EquityCurve", f"Equity/USD/{name}", name=name) for name in names],
        "EquityVolatilities": [_xml("EquityVolatility", f"EquityVolatility/USD/{name}", name=name) for name in names],
    }
    chosen = _xml("Configuration", {f"{part}Id": "default" for part in parts}, id="default")
    return _xml("TodaysMarket", [chosen, *(_xml(part, each, id="default") for part, each in parts.items())])


def _simulation(names: Sequence[str]) -> str:
    listed = [_xml("Name", name) for name in names]
    curve = {"Tenors": "1Y,3Y", "Interpolation": "LogLinear", "Extrapolation": "FlatFwd"}
    vols = {"Simulate": "false", "ReactionToTimeDecay": "ConstantVariance"}
    market = {
        "BaseCurrency": "USD",
        "Currencies": {"Currency": "USD"},
        "YieldCurves": {"Configuration": curve},
        "Equities": {"SimulateDividendYield": "false", "Names": listed, "DividendTenors": "1Y"},
        "EquityVolatilities": vols | {"Names": listed, "Expiries": "1Y"},
    }
    return _xml("Simulation", {"Market": market})


def write(
    folder: Path,
    book: Sequence[Mapping[str, Any]],
    vols: Mapping[str, float],
    days: Sequence[str],
    closes: Mapping[str, Any],
) -> None:
    """Write ORE's inputs. Today is the last of the `days`, which are weekdays in a row."""
    names, today = list(vols), days[-1]
    quotes = [("ZERO/RATE/USD/FLAT/A365/1Y", RATE), *((f"EQUITY/PRICE/{name}/USD", closes[name][-1]) for name in names)]
    quotes += [(f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/1Y/ATMF", vol) for name, vol in vols.items()]
    header = ["Date,Scenario,Numeraire,DiscountCurve/USD/0,DiscountCurve/USD/1", *(f"EquitySpot/{n}/0" for n in names)]
    discounts = (math.exp(-RATE), math.exp(-3 * RATE))
    rows = (",".join(map(str, (day, 1, 1, *discounts, *(closes[n][k] for n in names)))) for k, day in enumerate(days))
    zero = {"Id": "ZERO", "TenorBased": "true", "DayCounter": DAY_COUNT, "Compounding": "Continuous"}
    zero |= {"CompoundingFrequency": "Annual", "TenorCalendar": "NullCalendar"}
    engine = {"Model": "BlackScholesMerton", "ModelParameters": "", "Engine": "AnalyticEuropeanEngine"}
    files = {
        "marketDataFile": "".join(f"{today} {name} {value}\n" for name, value in quotes),
        "fixingDataFile": "",
        "curveConfigFile": _curves(names),
        "conventionsFile": _xml("Conventions", {"Zero": zero}),
        "marketConfigFile": _todays_market(names),
        "pricingEnginesFile": _xml(
            "PricingEngines", [_xml("Product", engine | {"EngineParameters": ""}, type="EquityOption")]
        ),
        "portfolioFile": _xml("Portfolio", [_trade(*each) for each in enumerate(book)]),
        "historicalScenarioFile": "\n".join([",".join(header), *rows]) + "\n",
        "simulationConfigFile": _simulation(names),
    }
    for name, content in files.items():
        (folder / name).write_text(content)

    def parameters(given: Mapping[str, Any]) -> list[str]:
        return [_xml("Parameter", value, name=name) for name, value in given.items()]

    setup = {"asofDate": today, "inputPath": folder, "outputPath": folder, "logFile": "log.txt", "logMask": 3}
    setup |= {"observationModel": "Disable", "implyTodaysFixings": "N", "baseCurrency": "USD"}
    var = {"active": "Y", "historicalPeriod": f"{days[1]},{today}", "mporDays": 1, "mporCalendar": "WeekendsOnly"}
    var |= {"mporOverlappingPeriods": "true", "quantiles": "0.01", "outputFile": "var.csv"}
    var |= {"riskClassBreakdown": "N", "breakdown": "N"}  # or it revalues the book again for each class of risk
    var |= {name: name for name in list(files)[-2:]}
    analytics = [_xml("Analytic", parameters(var), type="historicalSimulationVar")]
    setup |= {name: name for name in list(files)[:-2]}
    whole = {"Setup": parameters(setup), "Markets": parameters({"pricing": "default"}), "Analytics": analytics}
    (folder / "ore.xml").write_text(_xml("ORE", whole))


def main(folder: Path) -> None:
    import ORE

    started, parameters = time.perf_counter(), ORE.Parameters()
    parameters.fromFile(str(folder / "ore.xml"))
    ORE.OREApp(parameters, False).run()
    seconds, (*_, total) = time.perf_counter() - started, csv.reader((folder / "var.csv").read_text().splitlines())
    print(seconds, -float(total[3]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
