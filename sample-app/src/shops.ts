import { AsyncLocalStorage } from 'node:async_hooks';
import { BadRequestException } from '@nestjs/common';
import type { NextFunction, Request, Response } from 'express';

/** The tenants. Each shop has its own prices and stock. */
export const SHOPS = ['north', 'south'];

const shop = new AsyncLocalStorage<string>();

/** Undefined outside a request. A real app would take it from the login, and often use nestjs-cls. */
export const currentShop = (): string | undefined => shop.getStore();

export function selectShop(request: Request, _response: Response, next: NextFunction): void {
  const name = request.get('x-shop') ?? SHOPS[0];
  if (!SHOPS.includes(name))
    throw new BadRequestException(`X-Shop is one of: ${SHOPS.join(', ')}.`);
  shop.run(name, next);
}
