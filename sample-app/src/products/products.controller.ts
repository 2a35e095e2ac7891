import {
  BadRequestException,
  Body,
  Controller,
  Get,
  Param,
  ParseIntPipe,
  Patch,
  Post,
  Query,
} from '@nestjs/common';
import { Cached, RateLimit } from 'nestjs-hybrid-cache';
import { productKey, ProductsService, type Product } from './products.service.js';

@Controller('products')
export class ProductsController {
  constructor(private readonly products: ProductsService) {}

  @Get('search')
  @RateLimit({ limit: 5, window: '1m', algorithm: 'sliding-window' })
  search(@Query('q') text: unknown): Promise<Product[]> {
    if (typeof text !== 'string') throw new BadRequestException('Give one search term, as ?q=tea.');
    return this.products.search(text);
  }

  @Get('cheapest')
  cheapest(): Promise<Product> {
    return this.products.cheapest();
  }

  @Post('sale')
  startSale(@Body('percent', ParseIntPipe) percent: number): Promise<Product> {
    if (percent < 0 || percent > 100)
      throw new BadRequestException('The percent is from 0 to 100.');
    return this.products.startSale(percent);
  }

  // When the database fails, or takes more than 300 ms, the last known product is served.
  @Get(':id')
  @Cached({ key: productKey, ttl: '1m', failSafe: { throttle: '3s' }, softTimeout: 300 })
  find(@Param('id', ParseIntPipe) id: number): Promise<Product> {
    return this.products.find(id);
  }

  @Patch(':id')
  setPrice(
    @Param('id', ParseIntPipe) id: number,
    @Body('price', ParseIntPipe) price: number,
  ): Promise<Product> {
    if (price < 0) throw new BadRequestException('The price is in cents, and cannot be negative.');
    return this.products.setPrice(id, price);
  }

  @Post(':id/reservations')
  reserve(@Param('id', ParseIntPipe) id: number): Promise<{ left: number }> {
    return this.products.reserve(id);
  }
}
