// The controls, and the links between the views.
"use strict";
{
  const $ = (id) => document.getElementById(id);
  const { load, colors, readout } = surfmap;
  const catalog = JSON.parse($("catalog").textContent);
  const VIEWS = { l: [90, 0], r: [270, 0], a: [180, 0], p: [0, 0], s: [0, 90], i: [180, -90] };
  const THRESHOLDS = { t: 3.1, z: 3.1, F: 5, coherence: 0.3 };

  const nextFrame = () => new Promise((resolve) => requestAnimationFrame(resolve));

  function offer(select, entries, preferred = []) {
    const names = entries.map((entry) => [entry].flat());
    const wanted = [select.value, ...preferred].find((value) =>
      names.some(([own]) => String(own) === value)
    );
    select.replaceChildren(...names.map(([value, text = value]) => new Option(text, value)));
    if (wanted !== undefined) select.value = wanted;
    select.parentElement.hidden = !entries.length;
  }

  class Viewer {
    constructor(scene) {
      Object.assign(this, { scene, node: null, queue: Promise.resolve(), waiting: 0 });
      const onPick = (node) => this.run(() => this.select(node));
      this.surfaces = ["first", "second"].map((id) =>
        new surfmap.SurfaceView($(id), {
          onPick,
          onStroke: (...how) => this.stroke(...how),
          isDrawing: () => $("draw").checked,
        })
      );
      this.slices = new surfmap.SliceView($("slices"), {
        onPick: (mm) => this.run(() => this.select(this.nearest(mm), mm)),
      });
      this.onPick = onPick;
    }

    // One change at a time, so that a slow file cannot overwrite a later choice.
    run(change) {
      document.body.dataset.busy = ++this.waiting;
      this.queue = this.queue.then(change).catch((error) => fail(error.message)).then(nextFrame)
        .then(() => {
          document.body.dataset.busy = --this.waiting;
        });
    }

    get result() {
      return this.scene.results[$("result").value];
    }

    async start() {
      const { scene, slices } = this;
      const paths = [scene.triangles, scene.folds, scene.volume.image, scene.volume.owners];
      const [triangles, folds, image, owners] = await Promise.all(paths.map(load));
      const [middle, white, pial] = await Promise.all(
        ["fitted", "white", "pial"].map((kind) => load(scene.surfaces[kind])),
      );
      Object.assign(this, {
        triangles,
        folds,
        middle,
        region: new surfmap.Region(triangles, folds.length),
      });
      for (const panel of [...this.surfaces, slices]) await panel.attach();
      await slices.setVolume(scene.volume, image, owners);
      slices.setOutlines([["#0096ff", white], ["#ff8c00", pial]], triangles);
      this.fillControls();
      this.chooseResult();
      await this.reshape();
      const sizes = this.values.map((value) => Math.abs(value) || 0);
      await this.select(sizes.reduce((best, size, node) => (size > sizes[best] ? node : best), 0));
    }

    fillControls() {
      const { scene } = this, kinds = Object.keys(scene.surfaces);
      offer($("result"), scene.results.map((result, k) => [k, result.name]));
      offer($("run"), scene.runs.map((run, k) => [k, run.name]));
      offer(
        $("outlines"),
        scene.regions.length ? [["", "none"], ...scene.regions.map((r, k) => [k, r.name])] : [],
      );
      offer($("hemi"), [
        ...scene.sides.map((side) => side.hemi),
        ...(scene.sides.length > 1 ? ["both"] : []),
      ]);
      offer($("colormap"), Object.keys(catalog.colormaps));
      offer($("first-kind"), kinds, ["inflated"]);
      offer($("second-kind"), kinds, ["pial"]);
      const on = (ids, change) => ids.forEach((id) => ($(id).onchange = () => this.run(change)));
      on(["result"], () => this.chooseResult() ?? this.refresh());
      on(["stat", "correction"], () => this.chooseStat() ?? this.refresh());
      on(["threshold", "colormap", "outlines"], () => this.recolor());
      on(["first-kind", "second-kind", "hemi"], () => this.reshape());
      on(["run"], () => this.select(this.node));
      for (const action of ["fill", "undo", "clear"]) {
        $(action).onclick = () => this.run(() => this.region[action]() ?? this.recolor());
      }
      $("save-region").onclick = () =>
        surfmap.saveRegion(scene, this.region, $("region-name").value);
      $("save-picture").onclick = () =>
        surfmap.savePicture([...this.surfaces, this.slices], this.legend);
      document.onkeydown = (event) => this.press(event);
    }

    press({ key, target, ctrlKey, metaKey }) {
      if (target.matches("input[type=text], input[type=number]")) return;
      if (ctrlKey || metaKey) return key === "z" && $("undo").click();
      if (key === "h") {
        $("hemi").selectedIndex = ($("hemi").selectedIndex + 1) % $("hemi").length;
        this.run(() => this.reshape());
      }
      for (const view of key in VIEWS ? this.surfaces : []) {
        if (!view.isFlat) view.look(...VIEWS[key]);
        view.frameShape();
        view.draw();
      }
    }

    chooseResult() {
      const { stats = {}, corrections = {} } = this.result ?? {};
      $("stat").value = "";
      offer($("stat"), Object.keys(stats), ["t", "F", "phase", "effect"]);
      const names = Object.keys(corrections).map((name) => [name, `p, ${name}`]);
      const gates = ["t", "F", "coherence"].filter((name) => name in stats).map((
        name,
      ) => [`stat:${name}`, name]);
      offer($("correction"), [...gates, ["stat:", "the map itself"], ...names], ["maxT"]);
      readout.showClusters(this.scene, this.result, this.onPick);
      this.chooseStat();
    }

    chooseStat() {
      const [, gate] = $("correction").value.split(":"), stat = $("stat").value;
      if (this.gate !== (gate ?? "p") + (gate === "" ? stat : "")) {
        $("threshold").value = gate === undefined ? 0.05 : THRESHOLDS[gate || stat] ?? 0;
      }
      this.gate = (gate ?? "p") + (gate === "" ? stat : "");
      $("relation").textContent = gate === undefined ? "below" : "size at least";
      $("colormap").value = stat === "phase"
        ? "cyclic"
        : ["t", "z", "effect"].includes(stat)
        ? "warm and cool"
        : "viridis";
    }

    async refresh() {
      await this.recolor();
      await this.select(this.node);
    }

    async reshape() {
      const { scene } = this, hemi = $("hemi").value;
      for (const [k, view] of this.surfaces.entries()) {
        const kind = $(k ? "second-kind" : "first-kind").value;
        const triangles = kind === "flat" ? await load(scene.flatTriangles) : this.triangles;
        const { start, count } = scene.sides.find((side) => side.hemi === hemi) ??
          { start: 0, count: Infinity };
        view.setShape(
          await load(scene.surfaces[kind]),
          triangles.filter((node) => node >= start && node < start + count),
          scene.isOpen,
        );
        view.isFlat = kind === "flat";
        view.look(
          ...VIEWS[view.isFlat || hemi === "both" || scene.isOpen ? "s" : hemi.toLowerCase()],
        );
      }
      await this.recolor();
    }

    async recolor() {
      const { result, folds } = this,
        stat = $("stat").value,
        limit = $("threshold").valueAsNumber || 0;
      const [correction, gate] = $("correction").value.split(":");
      this.values = result ? await load(result.stats[stat]) : new Float32Array(folds.length);
      const judged = result &&
        await load(
          gate === undefined ? result.corrections[correction] : result.stats[gate || stat],
        );
      const passes = (node) =>
        judged && (gate === undefined ? judged[node] < limit : Math.abs(judged[node]) >= limit);
      const range = colors.limits(this.values.filter((_, node) => passes(node)), stat),
        palette = colors.palette(catalog.colormaps[$("colormap").value]);
      const codes = colors.codesOf(this.values, range, passes),
        outlined = this.scene.regions[$("outlines").value];
      this.region.inside.forEach((inside, node) => inside && (codes[node] = colors.CODES.drawn));
      this.slices.setColors(codes, palette);
      if (outlined) colors.markOutlines(codes, await load(outlined.path), this.triangles);
      const rgba = colors.surfaceColors(codes, palette, folds);
      for (const view of this.surfaces) view.setColors(rgba);
      const [low, high] = range.map((end) => String(+end.toPrecision(3)));
      this.legend = {
        low,
        high,
        colors: palette.slice(1, -3),
        title: `${result?.name ?? ""}: ${stat}`,
      };
      [$("low").textContent, $("high").textContent, $("bar").style.background] = [
        low,
        high,
        colors.gradient(palette),
      ];
      const drawn = this.slices.nodes.reduce((sum, node) => sum + this.region.inside[node], 0);
      $("drawn").textContent = `${drawn.toLocaleString("en")} voxels`;
    }

    stroke(node, isStart) {
      this.region.extend(node, isStart);
      if (!this.isStale) {
        this.isStale = true;
        this.run(() => {
          this.isStale = false;
          return this.recolor();
        });
      }
    }

    nearest([x, y, z]) {
      const p = this.middle;
      let best = 0, least = Infinity;
      for (let k = 0; k < p.length; k += 3) {
        const gap = (p[k] - x) ** 2 + (p[k + 1] - y) ** 2 + (p[k + 2] - z) ** 2;
        if (gap < least) [best, least] = [k / 3, gap];
      }
      return best;
    }

    // With `clicked`, the crosshair stays where the slice was clicked.
    async select(node, clicked = null) {
      const mm = [...this.middle.subarray(3 * node, 3 * node + 3)],
        { hemi } = this.scene.sides.findLast((s) => s.start <= node);
      this.node = node;
      if (![hemi, "both"].includes($("hemi").value)) {
        $("hemi").value = hemi;
        await this.reshape();
      }
      if (!clicked) this.slices.moveTo(this.slices.toVoxel(mm));
      for (const view of this.surfaces) Object.assign(view, { node }).draw();
      await readout.showText(this.scene, this.result, node, mm);
      await readout.showGraphs(this.scene.runs[$("run").value], this.result, node);
    }
  }

  function fail(message) {
    Object.assign($("failure"), { textContent: message, hidden: false });
  }

  const chosen = Math.min(Number(location.hash.slice(1)) || 0, catalog.scenes.length - 1);
  offer(
    $("scene"),
    catalog.scenes.length > 1 ? catalog.scenes.map((scene, k) => [k, scene.name]) : [],
    [String(chosen)],
  );
  $("scene").onchange = () => {
    location.hash = $("scene").value;
    location.reload();
  };
  if (document.createElement("canvas").getContext("webgl2")) {
    surfmap.viewer = new Viewer(catalog.scenes[chosen]);
    surfmap.viewer.run(() => surfmap.viewer.start());
  } else {
    fail(
      "The viewer needs WebGL 2, which this browser lacks or has turned off. The report is whole without it.",
    );
    document.querySelector(".viewer").hidden = true;
  }
}
