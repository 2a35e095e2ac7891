import { Module } from 'node:module';
import type { Class } from './classes.js';

/** The maps of class-transformer's `MetadataStorage`, each by class and then by property. */
const MAPS = ['_excludeMetadatas', '_exposeMetadatas', '_transformMetadatas'];
const STORAGE = /class-transformer[\\/]cjs[\\/]storage\.js$/;

type Storage = Record<string, Map<unknown, Map<unknown, unknown>> | undefined>;

/**
 * What class-transformer's decorators say of a class and its parents, as text. Decorators are not in
 * a class's source, so two classes can look alike and still hide different fields. The library has
 * no public way to ask, and is read only if the app has loaded it.
 */
export function traitsOf(type: Class): string {
  const loaded = Reflect.get(Module, '_cache') as NodeJS.Dict<{ exports: unknown }> | undefined;
  const traits: string[] = [];
  for (const path of Object.keys(loaded ?? {}).filter((name) => STORAGE.test(name))) {
    const storage = (loaded![path]?.exports as { defaultMetadataStorage?: Storage } | undefined)
      ?.defaultMetadataStorage;
    for (
      let current: unknown = type;
      typeof current === 'function';
      current = Reflect.getPrototypeOf(current)
    ) {
      for (const map of MAPS) {
        for (const [property, rule] of storage?.[map]?.get(current) ?? [])
          traits.push(JSON.stringify([map, property, rule], describe));
      }
    }
  }
  return traits.sort().join();
}

function describe(name: string, value: unknown): unknown {
  return name === 'target' ? undefined : typeof value === 'function' ? String(value) : value;
}
