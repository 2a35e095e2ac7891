import { fileURLToPath } from 'node:url';

/** The commit of each release that today's code must work beside. */
export const RELEASES = {
  '0.1.0': 'cba4bd34f1e70ea8cd97f190c8e50bd79c9702bf',
  '0.2.0': 'e10113b6326bd2ef7e0486950f4d5ec86286e936',
  '0.3.0': '6f78dea7b8ec94101014a97802b6e65af67016ff',
};

/** The releases that install objects in PostgreSQL. */
export const TRACKING_RELEASES = ['0.3.0'];

export const TODAY = 'today';
export const PACKAGE = 'nestjs-hybrid-cache';

/** An app that has one version installed, and finds all other packages in this checkout. */
export const appOf = (version) =>
  fileURLToPath(new URL(`../../.cache/releases/${RELEASES[version] ?? TODAY}/`, import.meta.url));
