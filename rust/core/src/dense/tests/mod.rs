mod products;
mod semirings;
mod stars;
mod support;
