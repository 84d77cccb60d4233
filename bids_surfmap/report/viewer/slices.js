// Three slices and a volume rendering, in the image's own axes, with the surfaces' outlines.
"use strict";
surfmap.SliceView = class extends surfmap.Panel {
  // For NiiVue's axial, coronal and sagittal tile: the axes to the right, upward and across.
  static AXES = [[0, 1, 2], [0, 2, 1], [1, 2, 0]];

  constructor(element, { onPick }) {
    super(element, [0, 0, 0, 1]);
    Object.assign(this, { onPick, outlines: [], voxel: null });
  }

  // `owners` has each gray voxel's index and then each one's node.
  async setVolume(about, image, owners) {
    const { shape, spacing } = about;
    Object.assign(this, { about, voxels: owners.subarray(0, owners.length / 2) });
    this.nodes = owners.subarray(owners.length / 2);
    const frame = [spacing[0], 0, 0, 0, 0, spacing[1], 0, 0, 0, 0, spacing[2], 0, 0, 0, 0, 1];
    const [GRAY, RGBA] = [2, 2304];
    for (const [type, values] of [[GRAY, image], [RGBA, new Uint8Array(4 * image.length)]]) {
      const file = niivue.NVImage.createNiftiArray(shape, spacing, frame, type, values);
      const volume = await niivue.NVImage.new(file.buffer, "image.nii");
      this.nv.addVolume(Object.assign(volume, { cal_min: 0, cal_max: 255 }));
    }
    Object.assign(this.nv.scene, { renderAzimuth: 110, renderElevation: 15 });
  }

  setOutlines(surfaces, triangles) {
    this.triangles = triangles;
    this.outlines = surfaces.map(([color, points]) => {
      const voxels = new Float32Array(points.length);
      for (let k = 0; k < points.length; k += 3) {
        voxels.set(this.toVoxel(points.subarray(k, k + 3)), k);
      }
      return [color, voxels];
    });
  }

  setColors(codes, colors) {
    const { noData, bare } = surfmap.colors.CODES;
    const opacity = (code) => (code === bare ? 0 : code === noData ? 140 : 255);
    const words = new Uint32Array(
      Uint8Array.from(colors.flatMap((rgb, code) => [...rgb, opacity(code)])).buffer,
    );
    const { buffer, byteOffset, length } = this.nv.volumes[1].img;
    const overlay = new Uint32Array(buffer, byteOffset, length / 4);
    this.voxels.forEach((voxel, k) => (overlay[voxel] = words[codes[this.nodes[k]]]));
    this.nv.updateGLVolume();
  }

  static apply(matrix, [x, y, z]) {
    return [0, 1, 2].map((k) =>
      matrix[k][0] * x + matrix[k][1] * y + matrix[k][2] * z + matrix[k][3]
    );
  }

  toVoxel(mm) {
    return surfmap.SliceView.apply(this.about.toVoxel, mm);
  }

  get mm() {
    return surfmap.SliceView.apply(this.about.toMm, this.voxel);
  }

  moveTo(voxel) {
    this.voxel = voxel.map((at, axis) =>
      Math.min(Math.max(at, -0.49), this.about.shape[axis] - 0.51)
    );
    this.nv.scene.crosshairPos = this.voxel.map((at, axis) => (at + 0.5) / this.about.shape[axis]);
    this.draw();
  }

  tileAt([x, y]) {
    return this.nv.screenSlices.find(({ leftTopWidthHeight: [left, top, width, height] }) =>
      x >= left && x < left + width && y >= top && y < top + height
    );
  }

  click(at) {
    const tile = this.tileAt(at), axes = surfmap.SliceView.AXES[tile?.axCorSag];
    if (!axes) return;
    const [left, top, width, height] = tile.leftTopWidthHeight, voxel = [...this.voxel];
    voxel[axes[0]] = ((at[0] - left) / width) * this.about.shape[axes[0]] - 0.5;
    voxel[axes[1]] = (1 - (at[1] - top) / height) * this.about.shape[axes[1]] - 0.5;
    this.moveTo(voxel);
    this.onPick(this.mm);
  }

  drag(from, to, { start }) {
    if (surfmap.SliceView.AXES[this.tileAt(start)?.axCorSag]) this.click(to);
    else this.turn(from, to);
  }

  wheel(at, direction) {
    const axes = surfmap.SliceView.AXES[this.tileAt(at)?.axCorSag];
    if (!axes) return;
    this.moveTo(this.voxel.with(axes[2], Math.round(this.voxel[axes[2]]) - direction));
    this.onPick(this.mm);
  }

  mark(pen) {
    for (const { axCorSag, leftTopWidthHeight: tile } of this.voxel ? this.nv.screenSlices : []) {
      const axes = surfmap.SliceView.AXES[axCorSag];
      if (axes) this.markSlice(pen, tile, axes);
      else {
        const mm = this.voxel.map((at, axis) => at * this.about.spacing[axis]);
        surfmap.Panel.ring(pen, this.projector(tile)(...mm), false);
      }
    }
  }

  markSlice(pen, [left, top, width, height], [right, up, across]) {
    const x = (at) => left + ((at + 0.5) / this.about.shape[right]) * width;
    const y = (at) => top + (1 - (at + 0.5) / this.about.shape[up]) * height;
    const level = Math.round(this.voxel[across]) + 1e-3, t = this.triangles;
    pen.setLineDash([]);
    pen.lineWidth = 1;
    for (const [color, p] of this.outlines) {
      pen.strokeStyle = color;
      pen.beginPath();
      for (let k = 0; k < t.length; k += 3) {
        for (let side = 0, ends = 0; side < 3; side++) {
          const a = 3 * t[k + side], b = 3 * t[k + (side + 1) % 3];
          if (p[a + across] > level === p[b + across] > level) continue;
          const share = (level - p[a + across]) / (p[b + across] - p[a + across]);
          const at = (axis) => p[a + axis] + share * (p[b + axis] - p[a + axis]);
          pen[ends++ ? "lineTo" : "moveTo"](x(at(right)), y(at(up)));
        }
      }
      pen.stroke();
    }
    pen.fillStyle = "#ffffffb0";
    pen.fillRect(x(this.voxel[right]), top, 1, height);
    pen.fillRect(left, y(this.voxel[up]), width, 1);
  }
};
