// One view of a surface. NiiVue picks to 8 bits of depth, so we find the clicked vertex ourselves.
"use strict";
surfmap.SurfaceView = class extends surfmap.Panel {
  // Lit from the front and without highlights, so that colors are those of the bar.
  static HEADLIGHT = `#version 300 es
    precision highp float;
    in vec4 vClr;
    in vec3 vN;
    out vec4 color;
    void main() { color = vec4(vClr.rgb * (0.45 + 0.55 * abs(normalize(vN).z)), 1.0); }`;

  constructor(element, { onPick, onStroke, isDrawing }) {
    super(element, [1, 1, 1, 1]);
    Object.assign(this, { onPick, onStroke, isDrawing, node: null });
  }

  // `points` are of all nodes, and `triangles` of those that are shown.
  setShape(points, triangles, isOpen) {
    Object.assign(this, { points: points.slice(), triangles, isOpen, screen: null });
    // NiiVue frames every point, so those that are not shown move onto one that is.
    const used = new Uint8Array(points.length / 3);
    for (const node of triangles) used[node] = 1;
    const home = points.subarray(3 * triangles[0], 3 * triangles[0] + 3);
    used.forEach((isUsed, node) => isUsed || this.points.set(home, 3 * node));
    this.used = used;
  }

  setColors(rgba) {
    const { nv, points, triangles } = this;
    for (const mesh of nv.meshes) mesh.unloadMesh(nv.gl);
    const sides = this.isOpen ? [triangles, triangles.toReversed()] : [triangles];
    nv.meshes = sides.map((side) =>
      new niivue.NVMesh(points, side, "cortex", rgba, 1, true, nv.gl)
    );
    const meshShaderIndex = (this.shader ??= nv.setCustomMeshShader(surfmap.SurfaceView.HEADLIGHT));
    for (const mesh of nv.meshes) Object.assign(mesh, { meshShaderIndex });
    nv.opts.sliceType = niivue.SLICE_TYPE.RENDER;
    if (this.wantsFraming) this.frameShape();
    this.draw();
  }

  look(azimuth, elevation) {
    Object.assign(this.nv.scene, { renderAzimuth: azimuth, renderElevation: elevation });
    this.wantsFraming = true;
  }

  frameShape() {
    const { nv, picture } = this, middle = [picture.width / 2, picture.height / 2];
    [nv.scene.volScaleMultiplier, nv.position, this.wantsFraming] = [1, [0, 0, 0], false];
    nv.setPivot3D();
    const reach = (
      most,
      at,
      k,
    ) => (k % 3 === 2 ? most : Math.max(most, Math.abs(at / middle[k % 3] - 1)));
    nv.scene.volScaleMultiplier = 0.94 / this.projected().reduce(reach, 0);
  }

  // Each node's x, y and depth on the canvas.
  projected() {
    const project = this.projector([0, 0, this.picture.width, this.picture.height]);
    const view = String([project(1, 2, 3), project(30, -20, 10)]);
    if (this.screen?.view !== view) {
      const { points } = this;
      this.screen = Object.assign(new Float32Array(points.length), { view });
      for (let k = 0; k < points.length; k += 3) {
        this.screen.set(project(points[k], points[k + 1], points[k + 2]), k);
      }
    }
    return this.screen;
  }

  // The nearest corner of the foremost triangle there, with that triangle's depth.
  pick([x, y]) {
    const s = this.projected(), t = this.triangles;
    let found = null;
    for (let k = 0; k < t.length; k += 3) {
      const a = 3 * t[k], b = 3 * t[k + 1], c = 3 * t[k + 2];
      const u = (s[b] - x) * (s[c + 1] - y) - (s[c] - x) * (s[b + 1] - y);
      const v = (s[c] - x) * (s[a + 1] - y) - (s[a] - x) * (s[c + 1] - y);
      const w = (s[a] - x) * (s[b + 1] - y) - (s[b] - x) * (s[a + 1] - y);
      const area = u + v + w;
      if (area === 0 || u * area < 0 || v * area < 0 || w * area < 0) continue;
      const depth = (u * s[a + 2] + v * s[b + 2] + w * s[c + 2]) / area;
      if (!found || depth < found.depth) {
        const shares = [u, v, w].map(Math.abs);
        found = { depth, node: t[k + shares.indexOf(Math.max(...shares))] };
      }
    }
    return found;
  }

  click(at) {
    const found = this.pick(at);
    if (found && this.isDrawing()) this.onStroke(found.node, true);
    if (found) this.onPick(found.node);
  }

  drag(from, to, { moved, shifted }) {
    if (shifted) {
      const mmPerPixel = 2 * this.nv.furthestFromPivot / this.nv.scene.volScaleMultiplier /
        this.picture.height;
      this.nv.position[0] += (to[0] - from[0]) * mmPerPixel;
      this.nv.position[1] -= (to[1] - from[1]) * mmPerPixel;
      this.draw();
    } else if (this.isDrawing()) {
      for (const at of moved ? [to] : [from, to]) {
        const found = this.pick(at);
        if (found) this.onStroke(found.node, !moved && at === from);
      }
    } else this.turn(from, to);
  }

  wheel(_at, direction) {
    this.nv.scene.volScaleMultiplier *= 1.15 ** -direction;
    this.draw();
  }

  mark(pen) {
    if (this.node === null || !this.used?.[this.node]) return;
    const [x, y, depth] = this.projected().subarray(3 * this.node, 3 * this.node + 3);
    surfmap.Panel.ring(pen, [x, y], (this.pick([x, y])?.depth ?? depth) < depth - 0.003);
  }
};
