// A click on a column's name sorts its table; another click turns the order around.
for (const heading of document.querySelectorAll("th")) {
  heading.onclick = () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const order = (a, b) =>
      parseFloat(a) - parseFloat(b) || a.localeCompare(b, "en", { numeric: true });
    for (const other of heading.parentElement.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => sign * order(text(a), text(b))));
  };
}
