"""The sweep against `runpp` on every net in `pandapower.networks`, and on SimBench.

    python benchmarks/agreement.py [--all]

Without --all, SimBench's MVLV nets are those with all their LV grids, in scenario 0.
"""

import inspect
import logging
import sys
import warnings

import pandapower as pp
import pandapower.networks as pn
import simbench

import pp_netsafe as ns

# Transmission cases of thousands of buses take minutes to load, and hold gen like the small ones.
SLOW = ("pegase", "rte", "3120", "GBnetwork")


def makers(everything):
    for name, make in inspect.getmembers(pn, inspect.isfunction):
        parameters = inspect.signature(make).parameters.values()
        callable_as_is = all(
            p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in parameters
        )
        if (
            make.__module__.startswith(pn.__name__)
            and callable_as_is
            and not any(map(name.__contains__, SLOW))
        ):
            yield name, make
    yield "mv_oberrhein, generation", lambda: pn.mv_oberrhein("generation")
    yield "CIGRE MV with DER", lambda: pn.create_cigre_network_mv("all")
    for code in simbench.collect_all_simbench_codes():
        level, switched = code.split("-")[1], code.endswith("-sw")
        usual = switched and (code.endswith("-0-sw") or (level == "LV" and code.endswith("-2-sw")))
        if level in ("LV", "MV", "MVLV") and (
            everything or (usual and (level != "MVLV" or "-all-" in code))
        ):
            yield code, lambda code=code: simbench.get_simbench_net(code)


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    checks, n_refused = [], 0
    for name, make in makers("--all" in sys.argv):
        if not isinstance(net := make(), pp.pandapowerNet):
            continue
        net.pop("profiles", None)
        try:
            checks.append(check := ns.cross_check(net))
            print(
                f"{name}: {check.max_vm_error_pu:.0e} pu, "
                f"{check.max_loading_error_percent:.0e} points",
                flush=True,
            )
        except ns.NetSafeError as error:
            n_refused += 1
            print(f"{name}: refused: {str(error)[:90]}", flush=True)
    vm = max(check.max_vm_error_pu for check in checks)
    loading = max(check.max_loading_error_percent for check in checks)
    print(f"{len(checks)} nets within {vm:.0e} pu and {loading:.0e} points; {n_refused} refused")
    sys.exit(vm > 1e-6 or loading > 0.01)


if __name__ == "__main__":
    main()
