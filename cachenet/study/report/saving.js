// Saving a plot as a file, and opening the folded parts for print.

document.documentElement.classList.add("running");

const PNG_SCALE = 4;  // 384 dots to the inch

function bytesOf(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}

function svgOf(figure) {
  const plot = figure.querySelector(".plot");
  const content = plot.src ? bytesOf(plot.src.split(",")[1]) : new XMLSerializer().serializeToString(plot);
  return new Blob([content], {type: "image/svg+xml"});
}

async function pngOf(figure) {
  const reader = new FileReader(), image = new Image();
  await new Promise(done => { reader.onload = done; reader.readAsDataURL(svgOf(figure)); });
  image.src = reader.result;
  await image.decode();
  const canvas = document.createElement("canvas");
  canvas.width = PNG_SCALE * image.naturalWidth;
  canvas.height = PNG_SCALE * image.naturalHeight;
  const context = canvas.getContext("2d");
  context.fillStyle = "white";
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise(done => canvas.toBlob(done));
}

const pdfOf = figure => new Blob([bytesOf(figure.dataset.pdf)], {type: "application/pdf"});

for (const button of document.querySelectorAll("[data-save]")) {
  button.addEventListener("click", async () => {
    const figure = button.closest("figure"), kind = button.dataset.save;
    const link = document.createElement("a");
    link.href = URL.createObjectURL(await {svg: svgOf, png: pngOf, pdf: pdfOf}[kind](figure));
    link.download = `${figure.dataset.name}.${kind}`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  });
}

addEventListener("beforeprint", () => {
  const closed = document.querySelectorAll("details:not([open])");
  closed.forEach(each => each.open = true);
  addEventListener("afterprint", () => closed.forEach(each => each.open = false), {once: true});
});
