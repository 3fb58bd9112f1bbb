import { parseXml, XmlElement } from '@rgrove/parse-xml';

/** Undefined for a document that is not well formed, or is nested too deeply to read. */
export function rootOf(xml: string): XmlElement | undefined {
  try {
    return parseXml(xml).root ?? undefined;
  } catch {
    return undefined;
  }
}

export function childrenOf(element: XmlElement | undefined): XmlElement[] {
  return element?.children.filter((child) => child instanceof XmlElement) ?? [];
}

/** The elements below the given one, in the document's order. */
export function descendantsOf(element: XmlElement | undefined): XmlElement[] {
  const found: XmlElement[] = [];
  const waiting = childrenOf(element).reverse();
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    found.push(next);
    for (const child of childrenOf(next).reverse()) waiting.push(child);
  }
  return found;
}
