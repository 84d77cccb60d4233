// Save the drawn region, or a picture of every view.
"use strict";
{
  function download(name, blob) {
    const link = Object.assign(document.createElement("a"), {
      download: name,
      href: URL.createObjectURL(blob),
    });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }

  surfmap.saveRegion = (scene, region, typed) => {
    const name = typed.replace(/[^a-zA-Z0-9]/g, "") || "drawn";
    for (const { hemi, start, count, stem } of scene.sides) {
      const inside = region.inside.subarray(start, start + count);
      if (inside.includes(1)) {
        download(
          `${stem}_label-${name}_mask.label.gii`,
          new Blob([surfmap.Region.gifti(inside, hemi, name)]),
        );
      }
    }
  };

  surfmap.savePicture = (panels, legend) => {
    const area = document.querySelector(".views").getBoundingClientRect();
    const picture = new OffscreenCanvas(
      area.width * devicePixelRatio,
      (area.height + 40) * devicePixelRatio,
    );
    const pen = picture.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, area.width, area.height + 40);
    // WebGL keeps a picture only until it is shown, so each is drawn again just before it is copied.
    for (const panel of panels) panel.drawNow();
    for (const canvas of document.querySelectorAll(".views canvas:not([hidden])")) {
      const box = canvas.getBoundingClientRect();
      pen.drawImage(canvas, box.left - area.left, box.top - area.top, box.width, box.height);
    }
    legend.colors.forEach((color, k) => {
      pen.fillStyle = `rgb(${color})`;
      pen.fillRect(70 + k, area.height + 12, 1.5, 16);
    });
    Object.assign(pen, { fillStyle: "#22262b", font: "13px system-ui, sans-serif" });
    pen.fillText(legend.low, 14, area.height + 25);
    pen.fillText(`${legend.high}     ${legend.title}`, 80 + legend.colors.length, area.height + 25);
    picture.convertToBlob().then((blob) => download("view.png", blob));
  };
}
