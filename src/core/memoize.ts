/** Calls `create` once, on first use. */
export function lazy<T>(create: () => T): () => T {
  let cell: { value: T } | undefined;
  return () => (cell ??= { value: create() }).value;
}

/** The map's value for `key`, which `create` makes the first time. */
export function remember<Key, Value>(
  map: { get(key: Key): Value | undefined; set(key: Key, value: Value): unknown },
  key: Key,
  create: () => Value,
): Value {
  const value = map.get(key) ?? create();
  map.set(key, value);
  return value;
}

/** As `remember`, but a rejection is forgotten, so that a temporary fault does not fail every later caller. */
export function rememberSuccess<Key, Value>(
  map: Map<Key, Promise<Value>>,
  key: Key,
  create: () => Promise<Value>,
): Promise<Value> {
  return remember(map, key, () => {
    const result = create();
    result.catch(() => map.delete(key));
    return result;
  });
}
