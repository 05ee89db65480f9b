// Building and updating elements. Text only ever becomes a text node, so no name can be markup.

export const byId = (id) => document.getElementById(id);

// `tag` may carry classes, as in "td.number". `style` maps CSS properties to values.
function builder(create) {
  return (tag, { style = {}, ...attributes } = {}, ...children) => {
    const [name, ...classes] = tag.split(".");
    const element = create(name);
    element.classList.add(...classes.filter(Boolean));
    for (const [key, value] of Object.entries(attributes)) {
      if (value != null) element.setAttribute(key, value);
    }
    for (const [key, value] of Object.entries(style)) element.style.setProperty(key, value);
    element.append(...present(children));
    return element;
  };
}

export const html = builder((name) => document.createElement(name));
export const svg = builder((name) => document.createElementNS("http://www.w3.org/2000/svg", name));

const present = (children) => children.flat(Infinity).filter(Boolean);

// Gives `parent` these children by changing only what differs, so that focus, selection and scrolling stay.
export function show(parent, ...children) {
  const old = [...parent.childNodes];
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((node, index) => (old[index] ? update(old[index], node) : parent.append(node)));
  old.slice(wanted.length).forEach((node) => node.remove());
}

function update(old, node) {
  if (old.isEqualNode(node)) return;
  if (old.nodeName !== node.nodeName || node instanceof Text) return old.replaceWith(node);
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    // The content security policy forbids a style attribute, but not the same thing through CSSOM.
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, [...node.childNodes]);
}
