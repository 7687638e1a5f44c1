"""A net on three phases as power-grid-model sees it, read from the tables without our code."""

import numpy as np
import power_grid_model as pgm


def input_data(columns):
    """Return power-grid-model's arrays from the columns of each kind of component, with ids."""
    data, first = {}, 0
    for kind, values in columns.items():
        count = len(next(iter(values.values())))
        data[kind] = pgm.initialize_array("input", kind, count)
        for name, value in {"id": first + np.arange(count), **values}.items():
            data[kind][name] = value
        first += count
    return data


class ThreePhaseModel:
    """For nets of lines, Dyn transformers with ratio taps and wye loads, and no switches.

    power-grid-model takes a transformer's zero-sequence impedance to be the positive one. Its
    source has an impedance in the positive sequence too, unless `ideal_source` takes away all.
    """

    def __init__(self, net, *, ideal_source=False):
        line, trafo, source = net.line, net.trafo, net.ext_grid

        def node(buses):
            return net.bus.index.get_indexer(buses)

        def by_phase(table, name):
            frame, sign = net[table], -1e6 if table.endswith("sgen") else 1e6
            if table.startswith("asymmetric"):
                power = frame[[name.replace("_", f"_{x}_") for x in "abc"]].to_numpy(float)
            else:
                power = frame[[name] * 3].to_numpy(float) / 3
            return sign * power * (frame.scaling * frame.in_service).to_numpy(float)[:, None]

        tables = ("asymmetric_load", "asymmetric_sgen", "load", "sgen")
        series, across = line.length_km / line.parallel, 1e-9 * line.length_km * line.parallel
        moved = (trafo.tap_pos - trafo.tap_neutral) * trafo.tap_step_percent / 100
        tap = {side: 1 + (moved * (trafo.tap_side == side)).fillna(0) for side in ("hv", "lv")}
        sn = 1e6 * trafo.sn_mva * trafo.parallel
        columns = {
            "node": {"u_rated": 1e3 * net.bus.vn_kv},
            "line": {
                "from_node": node(line.from_bus), "to_node": node(line.to_bus),
                "from_status": line.in_service, "to_status": line.in_service,
                "r1": line.r_ohm_per_km * series, "x1": line.x_ohm_per_km * series,
                "r0": line.r0_ohm_per_km * series, "x0": line.x0_ohm_per_km * series,
                "c1": line.c_nf_per_km * across, "c0": line.c0_nf_per_km * across,
                "tan1": 0, "tan0": 0, "i_n": 1e3 * line.max_i_ka * line.df * line.parallel,
            },
            "transformer": {
                "from_node": node(trafo.hv_bus), "to_node": node(trafo.lv_bus),
                "from_status": trafo.in_service, "to_status": trafo.in_service,
                "u1": 1e3 * trafo.vn_hv_kv * tap["hv"], "u2": 1e3 * trafo.vn_lv_kv * tap["lv"],
                "sn": sn, "uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent / 100 * sn,
                "i0": trafo.i0_percent / 100, "p0": 1e3 * trafo.pfe_kw * trafo.parallel,
                "winding_from": pgm.WindingType.delta, "winding_to": pgm.WindingType.wye_n,
                "clock": np.round(trafo.shift_degree / 30) % 12,
                "tap_side": 0, "tap_pos": 0, "tap_min": 0, "tap_max": 0, "tap_size": 0,
            },
            "asym_load": {
                "node": np.concatenate([node(net[table].bus) for table in tables]),
                "status": 1, "type": 0,
                "p_specified": np.vstack([by_phase(table, "p_mw") for table in tables]),
                "q_specified": np.vstack([by_phase(table, "q_mvar") for table in tables]),
            },
            "source": {
                "node": node(source.bus), "status": source.in_service, "u_ref": source.vm_pu,
                "u_ref_angle": np.deg2rad(source.va_degree), "rx_ratio": source.rx_max,
                "sk": 1e20 if ideal_source else 1e6 * source.s_sc_max_mva,
            },
        }  # fmt: skip
        data = input_data(columns)
        loads = net.asymmetric_load
        self.model = pgm.PowerGridModel(data, system_frequency=net.f_hz)
        self.load_ids = data["asym_load"]["id"][: len(loads)]
        self.scale = 1e6 * (loads.scaling * loads.in_service).to_numpy(float)[:, None]

    def solver(self, p_mw, q_mvar, method):
        """Return a function that solves the batch on one thread, for voltages and loadings."""
        update = {
            "id": np.tile(self.load_ids, (len(p_mw), 1)),
            "p_specified": p_mw * self.scale,
            "q_specified": q_mvar * self.scale,
        }
        return lambda: self.model.calculate_power_flow(
            symmetric=False,
            update_data={"asym_load": update},
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=100,
            threading=-1,
            output_component_types={
                "node": ["u_pu"],
                "line": ["loading"],
                "transformer": ["loading"],
            },
        )
