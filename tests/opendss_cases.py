"""Circuits of our own, and OpenDSS as the judge. It compiles them by itself, without our reader."""

import warnings

import numpy as np
import opendssdirect

import pp_netsafe as ns

MILL_ROAD = ns.networks.opendss_example()
FEEDERS = {
    "ieee13": "opendss/13Bus/IEEE13Nodeckt.dss",
    "ieee123": "opendss/123Bus/IEEE123Master.dss",
    "lv28": "opendss/lv28/Master.txt",
    "ieee8500": "opendss/8500-Node/Master-unbal.dss",
}
START = """
Set DefaultBaseFrequency=60
New Circuit.t bus1=s basekv=12.47 pu=1.02
New Line.one bus1=s bus2=m length=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.2
"""
END = "\nSet VoltageBases=[12.47 4.8 4.16 0.48 0.4]\nCalcVoltageBases\n"
CIRCUITS = {
    "four wires at 50 Hz": """
        Set DefaultBaseFrequency=50
        New Circuit.t bus1=s basekv=11
        New Transformer.t buses=[s lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
        New Reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0.01
        New WireData.al gmrac=4 diam=11 rac=0.4 runits=km radunits=mm gmrunits=mm normamps=220
        New LineGeometry.g nconds=4 nphases=4 reduce=no
        ~ cond=1 wire=al x=0 h=8 units=m cond=2 wire=al x=0.3 h=8 units=m
        ~ cond=3 wire=al x=0.6 h=8 units=m cond=4 wire=al x=0.9 h=8 units=m
        New Line.a bus1=lv.1.2.3.4 bus2=m.1.2.3.4 geometry=g length=200 units=m
        New Line.b bus1=m.2.4 bus2=home.2.4 phases=2 r1=1 x1=0.1 r0=1 x0=0.1 length=0.03
        New Reactor.rod phases=1 bus1=m.4 r=15 x=0
        New Load.a bus1=m.1.4 phases=1 kv=0.23 kw=14 kvar=4 model=2
        New Load.b bus1=home.2.4 phases=1 kv=0.23 kw=6 kvar=1
        New Load.c bus1=m.1.2.3.4 kv=0.4 kw=9 kvar=1 model=2
        New PVSystem.p bus1=m.1 phases=1 kv=0.23 kva=3 pmpp=3""",
    "no earthed winding": START
    + """
        New Transformer.t buses=[m d] conns=[delta delta] kvs=[12.47 4.8] kvas=[2500 2500] xhl=6
        New Transformer.ab phases=1 buses=[d.1.2 r.1.2] conns=[delta delta] kvs=[4.8 4.8]
        ~ kvas=[2000 2000] xhl=1
        New Transformer.cb like=ab buses=[d.3.2 r.3.2]
        New RegControl.ab transformer=ab winding=2 vreg=123 band=1 ptratio=40
        New RegControl.cb transformer=cb winding=2 vreg=123 band=1 ptratio=40
        New Line.common phases=1 bus1=d.2 bus2=r.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0
        New Line.two bus1=r bus2=e length=2 units=km r1=0.4 x1=0.3 r0=0.9 x0=0.6 c1=200 c0=200
        New Line.spur bus1=e.3.1 bus2=f.3.1 phases=2 length=1 units=km r1=0.9 x1=0.4 r0=1 x0=1
        New Load.ab bus1=e.1.2 phases=1 conn=delta kv=4.8 kw=300 kvar=140 model=2
        New Load.bc bus1=e.2.3 phases=1 conn=delta kv=4.8 kw=150 kvar=70 model=4
        New Load.ca bus1=f.3.1 phases=1 conn=delta kv=4.8 kw=250 kvar=100""",
    "open delta with a high leg": START
    + """
        New Transformer.light phases=1 windings=3 buses=[m.1 v.1.0 v.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.3
        New Transformer.power phases=1 buses=[m.2 v.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
        New Load.lamp bus1=v.1 phases=1 kv=0.12 kw=6 model=2
        New Load.stove bus1=v.1.2 phases=1 kv=0.24 kw=8 model=5
        New Load.motor bus1=v conn=delta kv=0.24 kw=15 pf=0.85 model=5""",
    "three windings": START
    + """
        New Transformer.t windings=3 buses=[m w x] conns=[wye wye delta] kvs=[12.47 4.16 0.48]
        ~ kvas=[2000 1500 500] xhl=6 xht=8 xlt=4 taps=[1 1.025 1]
        New Load.w bus1=w.2 phases=1 kv=2.4 kw=300
        New Load.x bus1=x conn=delta kv=0.48 kw=200""",
    "an autotransformer and series elements": START
    + """
        New Reactor.r bus1=m bus2=n r=0.1 x=1.5
        New Capacitor.c bus1=n bus2=o cuf=2000
        New AutoTrans.a buses=[o p] conns=[s w] kvs=[12.47 4.16] kvas=[3000 3000] xhx=4
        New Reactor.shunt bus1=p kv=4.16 kvar=100 conn=delta
        New Capacitor.floating bus1=m bus2=m.4.4.4 kv=12.47 kvar=300
        New Transformer.g buses=[p.1.2.3.4 q] conns=[wye delta] kvs=[4.16 0.48] wdg=1 rneut=5
        ~ tap=0.975
        New Load.p bus1=p.1 phases=1 kv=2.4 kw=400""",
    "load models": START
    + "\n".join(
        f"New Line.l{k} bus1=m bus2=b{k} length=9 units=km\n"
        f"New Load.w{k} bus1=b{k}.1.3 phases=2 kv=13.2 kw=200 kvar=90 model={k} "
        f"zipv=[0.5 0.2 0.3 1.4 -0.9 0.4 0.6] status={('variable', 'fixed', 'exempt')[k % 3]}\n"
        f"New Load.d{k} bus1=b{k} conn=delta kv=12 kw=150 kvar=60 model={k} cvrwatts=0.8 "
        "cvrvars=3 zipv=[0.2 0.2 0.6 1 0 0 0]"
        for k in range(1, 9)
    )
    + """
        New Load.beside bus1=b2.1 phases=1 kv=7.2 kw=70 kvar=10 model=1
        New Load.misrated bus1=b2.1 phases=1 conn=delta kv=12.47 kw=170 kvar=10 model=2
        New Load.open bus1=m.1.2.3 phases=2 conn=delta kv=12.47 kw=90 model=2
        Set LoadMult=0.8""",
    "plants": START
    + """
        New Load.z bus1=m kv=12.47 kw=2500 model=2
        New Generator.g bus1=m.1 phases=1 kv=7.2 kw=300 pf=0.9
        New Generator.d bus1=m conn=delta kv=12.47 kw=200 kvar=-50
        New PVSystem.p bus1=m.2 phases=1 kv=7.2 kva=400 pmpp=500 irradiance=0.7
        New XYCurve.vv npts=4 xarray=[0.5 0.97 1.09 1.5] yarray=[1 1 -1 -1]
        New InvControl.i mode=voltvar vvc_curve1=vv derlist=[pvsystem.p]
        New Storage.s bus1=m.3 phases=1 kv=7.2 kwrated=100 kva=100 kwhrated=400 state=discharging
        New Storage.t bus1=m conn=delta kv=12.47 kwrated=90 kva=90 %stored=40 state=charging
        Set GenMult=0.9""",
    "switches and sources": START
    + """
        New Vsource.other bus1=z basekv=12.47 pu=1.01 angle=-1 mvasc3=200 mvasc1=150
        New Line.z bus1=z bus2=m length=5 units=km
        New Line.tie bus1=s bus2=z length=1 units=km
        Open Line.tie 1
        New Line.off bus1=m.2 bus2=far.2 phases=1 enabled=no
        New Load.far bus1=far.2 phases=1 kv=7.2 kw=50
        New Line.fused bus1=m bus2=k length=1 units=km
        Open Line.fused 1 3
        New Load.k bus1=k.1 phases=1 kv=7.2 kw=200
        New Load.dark bus1=k.3 phases=1 kv=7.2 kw=200
        New Load.off bus1=m kv=12.47 kw=9000 enabled=no
        New Capacitor.c bus1=m kv=12.47 kvar=600
        Open Capacitor.c 1
        New Load.m bus1=m kv=12.47 kw=2000""",
}


def written(folder, text, name="master.dss"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def read(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ns.NetSafeWarning)
        return ns.read_network(path)


def read_circuit(folder, name):
    path = written(folder, CIRCUITS[name] + END)
    return read(path), path


class Judge:
    """A compiled script, with its controls held and no switch to constant impedance."""

    def __init__(self, path):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = opendssdirect.NewContext()
        self.do(f'compile "{path}"', "set maxiterations=500 maxcontroliter=200", "solve")
        self.do("set controlmode=off tolerance=1e-8")
        for kind in ("load", "generator", "pvsystem", "storage"):
            self.do(f"batchedit {kind}..* vminpu=0.1 vmaxpu=3")

    def do(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)

    def add_fleets(self, net):
        """Add the power of each fleet's row as loads of constant power."""
        for row in net.asymmetric_load[net.asymmetric_load.tcl_id.notna()].itertuples():
            bus = net.bus.loc[row.bus]
            for k, phase in enumerate("abc"):
                if kw := 1e3 * getattr(row, f"p_{phase}_mw"):
                    end = (k + 1) % 3 + 1 if row.type == "delta" else int(bus.neutral)
                    self.do(
                        f"new load.fleet{row.Index}{phase} bus1={bus['name']}.{k + 1}.{end} "
                        f"phases=1 kv={bus.vn_kv / 3**0.5} vminpu=0.1 vmaxpu=3 status=fixed "
                        f"kw={kw} kvar={1e3 * getattr(row, f'q_{phase}_mvar')}"
                    )

    def voltages(self, net):
        """Solve, and return the phasors to earth in pu: (buses, 4), with node 4 last."""
        self.do("solve")
        assert self.dss.Solution.Converged()
        volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)
        by_node = dict(zip(self.dss.Circuit.AllNodeNames(), volts, strict=True))
        found = [[by_node.get(f"{b}.{k}", np.nan) for k in (1, 2, 3, 4)] for b in net.bus.name]
        return np.array(found) * 3**0.5 / 1e3 / net.bus[["vn_kv"]].to_numpy()

    def error(self, net):
        """Return the largest difference from our flow, which must have every live phase."""
        ns.run_distflow_3ph(net)
        vm, va = (
            net.res_bus_3ph.filter(regex=f"^{part}_[abc]_").to_numpy() for part in ("vm", "va")
        )
        ours, theirs = vm * np.exp(1j * np.deg2rad(va)), self.voltages(net)[:, :3]
        np.testing.assert_array_equal(np.isfinite(ours), abs(theirs) > 0.25)
        return np.nanmax(abs(ours - theirs))
