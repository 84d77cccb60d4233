// A NiiVue canvas, with a plain one over it that takes the pointer and holds our marks.
"use strict";
surfmap.Panel = class {
  constructor(element, background) {
    [this.picture, this.marks] = element.querySelectorAll("canvas");
    this.nv = new niivue.Niivue({
      backColor: background,
      logLevel: "error",
      show3Dcrosshair: false,
      isOrientCube: false,
      isNearestInterpolation: true,
      multiplanarShowRender: niivue.SHOW_RENDER.ALWAYS,
      multiplanarLayout: niivue.MULTIPLANAR_TYPE.ROW,
      crosshairWidth: 0,
      multiplanarPadPixels: 14,
      isCornerOrientationText: true,
      dragAndDropEnabled: false,
      loadingText: "",
    });
  }

  async attach() {
    await this.nv.attachToCanvas(this.picture, true);
    // NiiVue redraws at every change. Once a frame is enough, and then with our marks.
    this.drawScene = this.nv.drawScene.bind(this.nv);
    this.nv.drawScene = () => this.draw();
    let last = null;
    this.marks.onpointerdown = (event) => {
      this.marks.setPointerCapture(event.pointerId);
      last = { start: this.place(event), at: this.place(event), moved: false };
    };
    this.marks.onpointermove = (event) => {
      if (!last) return;
      const at = this.place(event);
      if (!last.moved && Math.hypot(at[0] - last.start[0], at[1] - last.start[1]) < 4) return;
      this.drag(last.at, at, { ...last, shifted: event.shiftKey });
      last = { ...last, at, moved: true };
    };
    this.marks.onpointerup = () => {
      if (last && !last.moved) this.click(last.start);
      last = null;
    };
    this.marks.onwheel = (event) => {
      event.preventDefault();
      this.wheel(this.place(event), Math.sign(event.deltaY));
    };
  }

  // In the canvas's own pixels.
  place(event) {
    const scale = this.picture.width / this.picture.clientWidth;
    return [event.offsetX * scale, event.offsetY * scale];
  }

  turn(from, to) {
    const scene = this.nv.scene;
    scene.renderAzimuth += (to[0] - from[0]) / 2;
    scene.renderElevation = Math.min(
      Math.max(scene.renderElevation + (to[1] - from[1]) / 2, -90),
      90,
    );
    this.draw();
  }

  draw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.drawNow();
    });
  }

  drawNow() {
    this.drawScene();
    [this.marks.width, this.marks.height] = [this.picture.width, this.picture.height];
    this.mark(this.marks.getContext("2d"));
  }

  // To canvas pixels and depth, in a tile that shows a rendering.
  projector([left, top, width, height]) {
    const { renderAzimuth, renderElevation } = this.nv.scene;
    const [m] = this.nv.calculateMvpMatrix(
      null,
      [0, 0, width, height],
      renderAzimuth,
      renderElevation,
    );
    return (x, y, z) => [
      left + ((1 + m[0] * x + m[4] * y + m[8] * z + m[12]) * width) / 2,
      top + ((1 - m[1] * x - m[5] * y - m[9] * z - m[13]) * height) / 2,
      m[2] * x + m[6] * y + m[10] * z + m[14],
    ];
  }

  static ring(pen, [x, y], isHidden) {
    pen.setLineDash(isHidden ? [3, 3] : []);
    for (const [color, width] of [["#000", 4], ["#fff", 2]]) {
      Object.assign(pen, { strokeStyle: color, lineWidth: width });
      pen.beginPath();
      pen.arc(x, y, 7, 0, 2 * Math.PI);
      pen.stroke();
    }
  }
};
