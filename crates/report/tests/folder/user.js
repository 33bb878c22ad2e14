// What a test does to a report, as a user would.

const texts = (selector) => [...document.querySelectorAll(selector)].map((found) => found.textContent);
const names = (selector) => [...document.querySelectorAll(selector)].map((found) => found.dataset.name);

/** A point on the screen, just before the end of a drawn line. */
function endOfLine(chart, key) {
  const path = document.querySelector(`#${chart} .seen[data-key="${key}"]`);
  const { x, y } = path.getPointAtLength(path.getTotalLength() - 10).matrixTransform(path.getScreenCTM());
  return { svg: path.ownerSVGElement, clientX: x, clientY: y };
}

function point(type, { svg, clientX, clientY }) {
  svg.dispatchEvent(new PointerEvent(type, { clientX, clientY }));
}

/** A drag of 0 pixels is a click. */
function drag(from, pixels) {
  point("pointerdown", from);
  point("pointerup", { ...from, clientX: from.clientX + pixels });
}

/** Replaces the page with what `actions` returns, or with the first error. */
function report(actions) {
  let result;
  addEventListener("error", (event) => (result ??= event.message));
  try {
    const seen = actions();
    result ??= seen;
  } catch (error) {
    result = String(error);
  }
  const escaped = (character) => `\\u00${character.charCodeAt(0).toString(16)}`;
  const output = document.createElement("output");
  output.textContent = JSON.stringify(result).replace(/[<>&]/g, escaped);
  document.body.replaceChildren(output);
}
